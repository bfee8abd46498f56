#include "cluster/etcd/json.h"

#include <inttypes.h>
#include <openssl/evp.h>
#include <stdlib.h>

#include "base/buffer.h"

json_t *etcd_json_number(int64_t number)
{
	return json_sprintf("%" PRId64, number);
}

int64_t etcd_json_read_number(const json_t *object, const char *name)
{
	return (int64_t)strtoull(json_string_value(json_object_get(object, name)) ?: "", NULL, 10);
}

static json_t *encode(struct slice bytes)
{
	unsigned char *text = malloc((bytes.length + 2) / 3 * 4 + 1);

	if (!text)
		return NULL;

	int length = EVP_EncodeBlock(text, (const unsigned char *)bytes.data, (int)bytes.length);
	json_t *string = json_stringn_nocheck((char *)text, (size_t)length);

	free(text);
	return string;
}

/* With `past`, the first key after all that start with this one. */
static json_t *encode_key(const char *root, struct slice key, bool past)
{
	struct buffer whole = { 0 };
	json_t *string = NULL;

	buffer_append(&whole, slice_from_string(root));
	buffer_append(&whole, key);
	if (!whole.failed) {
		/* The root has no byte of 0xff, so the carry stops there at the latest. */
		while (past && !++((unsigned char *)whole.data)[whole.end - 1])
			whole.end--;
		string = encode(buffer_slice(&whole));
	}
	buffer_release(&whole);
	return string;
}

/* Takes both. */
static json_t *with(json_t *object, const char *name, json_t *value)
{
	if (json_object_set_new(object, name, value) == 0)
		return object;
	json_decref(object);
	return NULL;
}

static json_t *encode_keys(const char *root, struct slice key, struct slice end, bool prefix)
{
	json_t *object = with(json_object(), "key", encode_key(root, key, false));

	if (!prefix && !end.length)
		return object;
	return with(object, "range_end", encode_key(root, prefix ? key : end, prefix));
}

json_t *etcd_json_operation(const char *root, const struct etcd_operation *operation)
{
	json_t *object = encode_keys(root, operation->key, operation->end, operation->prefix);

	if (operation->verb == ETCD_PUT) {
		object = with(object, "value", encode(operation->value));
		object = with(object, "lease", etcd_json_number(operation->lease));
	} else if (operation->verb == ETCD_RANGE) {
		object = with(object, "limit", etcd_json_number(operation->limit));
		object = with(object, "keys_only", json_boolean(operation->keys_only));
		object = with(object, "count_only", json_boolean(operation->count_only));
	}
	return object;
}

static json_t *encode_condition(const char *root, const struct etcd_condition *condition)
{
	static const struct {
		const char *name, *member;
	} targets[] = {
		[ETCD_VERSION] = { "VERSION", "version" },
		[ETCD_MOD_REVISION] = { "MOD", "mod_revision" },
		[ETCD_LEASE] = { "LEASE", "lease" },
		[ETCD_VALUE] = { "VALUE", "value" },
	};
	static const char *const relations[] = {
		[ETCD_EQUAL] = "EQUAL",
		[ETCD_LESS] = "LESS",
	};
	json_t *object = encode_keys(root, condition->key, SLICE(""), condition->prefix);

	object = with(object, "target", json_string(targets[condition->target].name));
	object = with(object, "result", json_string(relations[condition->relation]));
	return with(object, targets[condition->target].member,
		    condition->target == ETCD_VALUE ? encode(condition->value)
						    : etcd_json_number(condition->number));
}

/* Takes both. */
static json_t *appended(json_t *array, json_t *value)
{
	if (json_array_append_new(array, value) == 0)
		return array;
	json_decref(array);
	return NULL;
}

static json_t *encode_branch(const char *root, const struct etcd_operation *operations,
			     size_t count)
{
	static const char *const verbs[] = {
		[ETCD_RANGE] = "request_range",
		[ETCD_PUT] = "request_put",
		[ETCD_DELETE] = "request_delete_range",
	};
	json_t *branch = json_array();

	for (size_t i = 0; i < count; i++)
		branch = appended(branch, with(json_object(), verbs[operations[i].verb],
					       etcd_json_operation(root, &operations[i])));
	return branch;
}

json_t *etcd_json_transaction(const char *root, const struct etcd_transaction *transaction)
{
	json_t *conditions = json_array();

	for (size_t i = 0; i < transaction->condition_count; i++)
		conditions =
			appended(conditions, encode_condition(root, &transaction->conditions[i]));
	return json_pack("{so so so}", "compare", conditions, "success",
			 encode_branch(root, transaction->then, transaction->then_count), "failure",
			 encode_branch(root, transaction->otherwise, transaction->otherwise_count));
}

const json_t *etcd_json_unwrap(const json_t *message)
{
	return json_object_get(message, "result") ?: message;
}

/* An answer is walked twice: to measure it, then to fill one allocation. */
struct decoder {
	struct slice root;
	int64_t after;
	struct etcd_result *result;
	size_t text_bytes;
	char *text; /* NULL while measuring */
	bool malformed;
};

static struct slice decode(struct decoder *decoder, const json_t *string)
{
	const char *text = json_string_value(string) ?: "";
	size_t length = json_string_length(string), offset = decoder->text_bytes;

	decoder->text_bytes += length + 1;
	if (!decoder->text)
		return SLICE("");

	char *bytes = decoder->text + offset;
	int count =
		EVP_DecodeBlock((unsigned char *)bytes, (const unsigned char *)text, (int)length);

	for (; count > 0 && length && text[length - 1] == '='; length--)
		count--;
	decoder->malformed |= count < 0;
	bytes[MAX(count, 0)] = '\0';
	return slice_make(bytes, (size_t)MAX(count, 0));
}

static void decode_entry(struct decoder *decoder, const json_t *pair, bool deleted)
{
	struct etcd_entry entry = {
		.mod_revision = etcd_json_read_number(pair, "mod_revision"),
		.lease = etcd_json_read_number(pair, "lease"),
		.deleted = deleted,
	};

	if (entry.mod_revision <= decoder->after)
		return;
	entry.key = decode(decoder, json_object_get(pair, "key"));
	entry.value = decode(decoder, json_object_get(pair, "value"));
	if (decoder->text && slice_starts_with(entry.key, decoder->root)) {
		entry.key = slice_skip(entry.key, decoder->root.length);
		decoder->result->entries[decoder->result->entry_count] = entry;
	} else if (decoder->text) {
		decoder->malformed = true;
	}
	decoder->result->entry_count++;
}

/* A lease that is gone has a TTL of -1. */
static void add_count(struct decoder *decoder, const json_t *part, const char *name)
{
	int64_t *count = &decoder->result->count;

	*count += MIN(MAX(etcd_json_read_number(part, name), 0), INT64_MAX - *count);
}

static void decode_part(struct decoder *decoder, const json_t *part)
{
	const json_t *item;
	size_t i;

	decoder->result->more |= json_is_true(json_object_get(part, "more"));
	add_count(decoder, part, "count");
	add_count(decoder, part, "deleted");
	add_count(decoder, part, "TTL");
	json_array_foreach(json_object_get(part, "kvs"), i, item)
		decode_entry(decoder, item, false);
	json_array_foreach(json_object_get(part, "events"), i, item) {
		const char *type = json_string_value(json_object_get(item, "type"));

		decode_entry(decoder, json_object_get(item, "kv"),
			     type && strcmp(type, "DELETE") == 0);
	}
}

static void decode_parts(struct decoder *decoder, const json_t *answer)
{
	const json_t *part;
	size_t i;

	decoder->result->count = 0;
	decoder->result->entry_count = decoder->text_bytes = 0;
	decode_part(decoder, answer);
	json_array_foreach(json_object_get(answer, "responses"), i, part) {
		decode_part(decoder, json_object_get(part, "response_range"));
		decode_part(decoder, json_object_get(part, "response_delete_range"));
	}
}

bool etcd_json_result(const char *root, const json_t *message, int64_t after,
		      struct etcd_result *result, struct error *error)
{
	const json_t *answer = etcd_json_unwrap(message);
	const json_t *header = json_object_get(answer, "header");
	struct decoder decoder = { slice_from_string(root), after, .result = result };

	*result = (struct etcd_result){
		.cluster_id = (uint64_t)etcd_json_read_number(header, "cluster_id"),
		.term = (uint64_t)etcd_json_read_number(header, "raft_term"),
		.revision = etcd_json_read_number(header, "revision"),
		.succeeded = json_is_true(json_object_get(answer, "succeeded")),
	};
	decode_parts(&decoder, answer);
	if (!result->entry_count)
		return true;
	result->entries =
		calloc(1, result->entry_count * sizeof(struct etcd_entry) + decoder.text_bytes);
	if (result->entries) {
		decoder.text = (char *)(result->entries + result->entry_count);
		decode_parts(&decoder, answer);
		if (!decoder.malformed)
			return true;
	}
	etcd_result_release(result);
	return error_set(error, decoder.malformed ? "etcd's answer is malformed" : "out of memory");
}

void etcd_result_release(struct etcd_result *result)
{
	free(result->entries);
	*result = (struct etcd_result){ 0 };
}
