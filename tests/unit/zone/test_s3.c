#include "zone/path.h"
#include "zone/s3.h"
#include "zone/sigv4.h"
#include "zone/support.h"

/* The expected signatures are AWS's: from the S3 API reference, and the SigV4 test suite. */
#define S3_SECRET "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"
#define S3_HOST "examplebucket.s3.amazonaws.com"
#define S3_TIME_S 1369353600
#define PUT_PAYLOAD "44ce7dd67c959e0d3524ffac1771dfbba87d2b6b4b4e99e42034a8b803f8b072"
#define SUITE_FIELDS "Host: example.amazonaws.com\nX-Amz-Date: 20150830T123600Z\n"

static const struct zone *bucket_zone(void)
{
	return config_from("zones: {a: {hosts: a.test, origin: 'https://" S3_HOST "', s3: {"
			   "bucket: examplebucket, access_key: AKIAIOSFODNN7EXAMPLE, "
			   "secret_key: " S3_SECRET "}}}")
		->zones.items;
}

static void expect_signature(const struct sigv4_request *request, const char *signature)
{
	assert_string_equal(strrchr(sigv4_authorization(request, scratch()).data, '=') + 1,
			    signature);
}

static void test_the_published_get_object_example(void **state)
{
	const struct zone *zone = bucket_zone();
	struct http_request *request = admit(zone, "/test.txt?acl",
					     .fields = "Range: bytes=0-9\nX-Amz-Acl: public-read\n"
						       "Authorization: Basic eA==\nAccept: */*")
					       .request;

	(void)state;
	request->host = SLICE(S3_HOST);
	s3_sign(zone->s3, request, S3_TIME_S);
	assert_slice(request->target, "/test.txt");
	assert_slice(http_fields_get(&request->fields, HTTP_AUTHORIZATION),
		     "AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/"
		     "aws4_request, SignedHeaders=host;range;x-amz-content-sha256;x-amz-date, "
		     "Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41");
}

static void test_the_published_put_object_example(void **state)
{
	const char *fields =
		"Host: " S3_HOST "\nDate: Fri, 24 May 2013 00:00:00 GMT\n"
		"x-amz-date: 20130524T000000Z\nx-amz-storage-class: REDUCED_REDUNDANCY\n"
		"x-amz-content-sha256: " PUT_PAYLOAD;
	struct sigv4_request request = {
		.secret_key = SLICE(S3_SECRET),
		.region = SLICE("us-east-1"),
		.service = SLICE("s3"),
		.time = SLICE("20130524T000000Z"),
		.method = SLICE("PUT"),
		.path = path_encode(SLICE("/test$file.text"), scratch()),
		.fields = &response_with(200, fields)->fields,
		.payload_hash = SLICE(PUT_PAYLOAD),
	};

	(void)state;
	expect_signature(&request,
			 "98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd");
}

static void test_the_published_suite(void **state)
{
	static const char *const cases[][3] = {
		{ "/", SUITE_FIELDS,
		  "5fa00fa31553b73ebf1942676e86291e8372ff2a2260956d9b8aae1d763fbf31" },
		{ "/\xe1\x88\xb4", SUITE_FIELDS,
		  "8318018e0b0f223aa2bbf98705b62bb787dc9c0e678f255a891fd03141be5d85" },
		{ "/example space/", SUITE_FIELDS,
		  "652487583200325589f1fba4c7e578f72c47cb61beeca81406b39ddec1366741" },
		{ "/", SUITE_FIELDS "My-Header1: value2\nMy-Header1: value2\nMy-Header1: value1",
		  "c9d5ea9f3f72853aea855b47ea873832890dbdd183b4468f858259531a5138ea" },
		{ "/", SUITE_FIELDS "My-Header1: value1\nMy-Header2: \"a   b   c\"",
		  "acc3ed3afb60bb290fc8d2dd0098b9911fcaa05412b367055dee359757a9c736" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
		struct sigv4_request request = {
			.secret_key = SLICE("wJalrXUtnFEMI/K7MDENG+bPxRfiCYEXAMPLEKEY"),
			.region = SLICE("us-east-1"),
			.service = SLICE("service"),
			.time = SLICE("20150830T123600Z"),
			.method = SLICE("GET"),
			.path = path_encode(slice_from_string(cases[i][0]), scratch()),
			.fields = &response_with(200, cases[i][1])->fields,
			.payload_hash = SLICE(SIGV4_EMPTY_PAYLOAD),
		};

		expect_signature(&request, cases[i][2]);
	}
}

static void test_only_reads_of_objects_are_admitted_or_signed(void **state)
{
	static const struct {
		const char *method, *target;
		unsigned status;
	} cases[] = {
		{ "PUT", "/a", 405 },	 { "DELETE", "/a", 405 }, { "GET", "/?list-type=2", 403 },
		{ "GET", "/a/..", 403 }, { "GET", "/%2F", 403 },  { "HEAD", "/dir/", 403 },
	};
	const struct zone *zone = bucket_zone();

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
		struct outcome outcome = admit(zone, cases[i].target, .method = cases[i].method);

		assert_int_equal(outcome.status, cases[i].status);
		s3_sign(zone->s3, outcome.request, S3_TIME_S);
		assert_false(http_fields_has(&outcome.request->fields, HTTP_AUTHORIZATION));
	}
}

static void test_a_client_cannot_spoil_the_signature_with_its_range(void **state)
{
	static const char *const odd[] = { "Range: bytes=0-1,\t3-4", "Range: bytes=\xe9",
					   "Range: bytes=0-1\nRange: bytes=3-4" };
	const struct zone *zone = bucket_zone();
	const char *plain = "Range: bytes=0-1, 3-4";

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(odd); i++)
		assert_slice(fields_text(&admit(zone, "/a", .fields = odd[i]).request->fields), "");
	assert_slice(fields_text(&admit(zone, "/a", .fields = plain).request->fields), plain);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		ZONE_TEST(test_the_published_get_object_example),
		ZONE_TEST(test_the_published_put_object_example),
		ZONE_TEST(test_the_published_suite),
		ZONE_TEST(test_only_reads_of_objects_are_admitted_or_signed),
		ZONE_TEST(test_a_client_cannot_spoil_the_signature_with_its_range),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
