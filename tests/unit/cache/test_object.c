/* The stored form of objects and their keys. A failure here means that old stores would be lost. */
#include "cache/object.h"
#include "support/table.h"

static const char version_1[] =
	"01010301c80002000068e5cf8b0100003c0000000500000006000000070000000800000000000000"
	"02000000000000006300000000000000000000000100000009000000000000000000000000000000"
	"010000007a02000000612f000000000400000045546167030000002231226869";

static struct slice hex(const void *bytes, size_t size)
{
	struct slice text = SLICE("");

	for (size_t i = 0; i < size; i++)
		text = arena_printf(table_arena(), "%s%02x", text.data,
				    ((const uint8_t *)bytes)[i]);
	return text;
}

static struct object *make_sample(void)
{
	struct object_content content = {
		.kind = OBJECT_RESPONSE,
		.flags = OBJECT_COMPRESSED | OBJECT_NEGOTIATED,
		.status = 200,
		.freshness = { 1700000000000, 60, 5, 6, 7, true, false },
		.placement = { .tier = STORE_TIER_HDD, .affinity = 8 },
		.length = 2,
		.plain_length = 99,
		.body = { { 9 } },
		.zone = SLICE("z"),
		.url = SLICE("a/"),
		.fields = *table_fields("ETag: \"1\""),
		.tail = SLICE("hi"),
	};

	return object_create(&content, &(struct object_place){ 0 }, 0);
}

static void test_the_format_is_version_1(void **state __attribute__((unused)))
{
	struct object *object = make_sample();
	struct object *again = object_create(&object->content, &object->place, 0);

	expect_text("encoded", hex(object->payload.data, object->payload.length), version_1);
	assert_true(slice_equal(again->payload, object->payload));
	expect_text("a field", http_fields_get(&object->content.fields, HTTP_ETAG), "\"1\"");
	object_drop(again);
	object_drop(object);
}

static void test_a_damaged_or_unknown_payload_is_refused(void **state __attribute__((unused)))
{
	struct object *object = make_sample();

	for (size_t length = 0; length < object->payload.length; length++)
		assert_null(object_decode(object->blob, slice_make(object->payload.data, length),
					  &object->place, 0));
	*(char *)object->payload.data = 2;
	assert_null(object_decode(object->blob, object->payload, &object->place, 0));
	object_drop(object);
}

static void test_keys_are_those_of_version_1(void **state __attribute__((unused)))
{
	static const uint8_t identity[PURGE_IDENTITY_BYTES] = { 7 };
	struct key_source source = { identity,	      SLICE("zone"), true,
				     SLICE("a.test"), SLICE("/p?q"), SLICE("") };
	struct identifier name = { { 9 } };
	struct store_key key;

	key_for_url(&key, &source);
	expect_text("url", hex(&key, sizeof(key)),
		    "4faf41edd4ae3ffa8a1a983a80c040c8cad946c162fc71d750d7604a262dac4b");
	key_for_variant(&key, &name);
	expect_text("variant", hex(&key, sizeof(key)),
		    "ef93b2b9a1e64ca5ad27281c2d88f3d41e042d6994e1fa1843813be0c7e0b227");
	key_for_chunk(&key, &name, 3);
	expect_text("chunk", hex(&key, sizeof(key)),
		    "528288046ee014491a94b7095fc8027d93986be60b7cf6002486b9804b56cda2");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_the_format_is_version_1),
		cmocka_unit_test(test_a_damaged_or_unknown_payload_is_refused),
		cmocka_unit_test(test_keys_are_those_of_version_1),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
