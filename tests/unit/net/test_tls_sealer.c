/* Records are opened with keys from OpenSSL's TLS13-KDF, which the sealer does not use. */
#include <endian.h>
#include <openssl/core_names.h>
#include <openssl/kdf.h>
#include <openssl/ssl.h>

#include "net/tls/sealer.h"
#include "support/table.h"

#define TAG_BYTES 16
#define FULL_BYTES ((size_t)SSL3_RT_MAX_PLAIN_LENGTH)

static const struct suite {
	const char *cipher, *digest;
} suites[] = {
	{ "id-aes128-GCM", "SHA256" },
	{ "id-aes256-GCM", "SHA384" },
	{ "ChaCha20-Poly1305", "SHA256" },
};

struct link {
	struct tls_sealer sealer;
	struct buffer wire;

	/* The receiving end. */
	const struct suite *suite;
	unsigned char secret[EVP_MAX_MD_SIZE];
	size_t secret_bytes;
	uint64_t sequence;
};

static void derive(struct link *link, const char *label, unsigned char *result, size_t size)
{
	EVP_KDF *kdf = EVP_KDF_fetch(NULL, OSSL_KDF_NAME_TLS1_3_KDF, NULL);
	EVP_KDF_CTX *context = EVP_KDF_CTX_new(kdf);
	int mode = EVP_KDF_HKDF_MODE_EXPAND_ONLY;
	OSSL_PARAM parameters[] = {
		OSSL_PARAM_int(OSSL_KDF_PARAM_MODE, &mode),
		OSSL_PARAM_construct_utf8_string(OSSL_KDF_PARAM_DIGEST, (char *)link->suite->digest,
						 0),
		OSSL_PARAM_octet_string(OSSL_KDF_PARAM_KEY, link->secret, link->secret_bytes),
		OSSL_PARAM_octet_string(OSSL_KDF_PARAM_PREFIX, (char *)"tls13 ", strlen("tls13 ")),
		OSSL_PARAM_octet_string(OSSL_KDF_PARAM_LABEL, (char *)label, strlen(label)),
		OSSL_PARAM_END,
	};

	assert_int_equal(EVP_KDF_derive(context, result, size, parameters), 1);
	EVP_KDF_CTX_free(context);
	EVP_KDF_free(kdf);
}

static void link_open(struct link *link, const struct suite *suite, uint64_t sequence)
{
	const EVP_MD *digest = EVP_get_digestbyname(suite->digest);

	*link = (struct link){ .suite = suite, .sequence = sequence, .sealer.sequence = sequence };
	link->secret_bytes = link->sealer.secret_bytes = (size_t)EVP_MD_get_size(digest);
	for (size_t i = 0; i < link->secret_bytes; i++)
		link->secret[i] = link->sealer.secret[i] = (unsigned char)(i * 37 + 11);
	assert_true(tls_sealer_start(&link->sealer, EVP_get_cipherbyname(suite->cipher), digest));
}

static void link_close(struct link *link)
{
	assert_int_equal(buffer_length(&link->wire), 0);
	tls_sealer_release(&link->sealer);
	buffer_release(&link->wire);
}

static void send_data(struct link *link, struct slice text)
{
	assert_true(tls_sealer_seal(&link->sealer, SSL3_RT_APPLICATION_DATA, text, &link->wire));
}

/* Takes the next record off the wire. */
static void expect_record(struct link *link, unsigned char type, struct slice text)
{
	const EVP_CIPHER *cipher = EVP_get_cipherbyname(link->suite->cipher);
	unsigned char *record = (unsigned char *)buffer_slice(&link->wire).data;
	unsigned char key[EVP_MAX_KEY_LENGTH], nonce[12], opened[FULL_BYTES + 1];
	size_t inner = text.length + 1, size = inner + TAG_BYTES;
	const unsigned char header[] = { 23, 3, 3, size >> 8, size & 0xff };
	uint64_t counter = htobe64(link->sequence++);
	EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
	int count;

	assert_true(buffer_length(&link->wire) >= sizeof(header) + size);
	assert_memory_equal(record, header, sizeof(header));
	derive(link, "key", key, (size_t)EVP_CIPHER_get_key_length(cipher));
	derive(link, "iv", nonce, sizeof(nonce));
	for (size_t i = 0; i < sizeof(counter); i++)
		nonce[4 + i] ^= ((unsigned char *)&counter)[i];
	assert_true(EVP_DecryptInit_ex2(context, cipher, key, nonce, NULL));
	assert_true(EVP_DecryptUpdate(context, NULL, &count, record, sizeof(header)));
	record += sizeof(header);
	assert_true(EVP_DecryptUpdate(context, opened, &count, record, (int)inner));
	assert_true(EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, TAG_BYTES, record + inner));
	assert_int_equal(EVP_DecryptFinal_ex(context, opened, &count), 1);
	assert_memory_equal(opened, text.data, text.length);
	assert_int_equal(opened[text.length], type);
	EVP_CIPHER_CTX_free(context);
	buffer_consume(&link->wire, sizeof(header) + size);
}

static void expect_data(struct link *link, struct slice text)
{
	expect_record(link, SSL3_RT_APPLICATION_DATA, text);
}

static void expect_key_update(struct link *link)
{
	unsigned char next[EVP_MAX_MD_SIZE];

	expect_record(link, SSL3_RT_HANDSHAKE, SLICE("\x18\0\0\1\0"));
	derive(link, "traffic upd", next, link->secret_bytes);
	memcpy(link->secret, next, link->secret_bytes);
	link->sequence = 0;
}

/* Two full records and one byte. */
static struct slice long_text(void)
{
	static char text[2 * FULL_BYTES + 1];

	for (size_t i = 0; i < sizeof(text); i++)
		text[i] = (char)(i % 251);
	return slice_make(text, sizeof(text));
}

static void test_records_open_in_sequence(void **state __attribute__((unused)))
{
	struct slice text = long_text(), alert = SLICE("\1\0");
	struct link link;

	for_each_row(suite, suites) {
		link_open(&link, suite, 0xfffe);
		send_data(&link, SLICE(""));
		send_data(&link, text);
		assert_true(tls_sealer_seal(&link.sealer, SSL3_RT_ALERT, alert, &link.wire));
		expect_data(&link, slice_make(text.data, FULL_BYTES));
		expect_data(&link, slice_make(text.data + FULL_BYTES, FULL_BYTES));
		expect_data(&link, slice_skip(text, 2 * FULL_BYTES));
		expect_record(&link, SSL3_RT_ALERT, alert);
		link_close(&link);
	}
}

static void test_each_update_that_is_due_is_sent_once(void **state __attribute__((unused)))
{
	struct link link;

	for_each_row(suite, suites) {
		link_open(&link, suite, 1);
		for (int round = 0; round < 3; round++) {
			link.sealer.update_due = true;
			send_data(&link, SLICE("first"));
			send_data(&link, SLICE("second"));
			expect_key_update(&link);
			expect_data(&link, SLICE("first"));
			expect_data(&link, SLICE("second"));
		}
		link_close(&link);
	}
}

static void test_the_key_changes_at_the_record_limit(void **state __attribute__((unused)))
{
	struct slice text = long_text();
	struct link link;

	for_each_row(suite, suites) {
		link_open(&link, suite, TLS_SEALER_RECORDS_PER_KEY - 1);
		send_data(&link, text);
		expect_data(&link, slice_make(text.data, FULL_BYTES));
		expect_key_update(&link);
		expect_data(&link, slice_make(text.data + FULL_BYTES, FULL_BYTES));
		expect_data(&link, slice_skip(text, 2 * FULL_BYTES));
		link_close(&link);
	}
}

static void test_a_failure_is_final(void **state __attribute__((unused)))
{
	struct buffer exhausted = { .failed = true };
	struct link link;

	link_open(&link, suites, 0);
	assert_false(tls_sealer_seal(&link.sealer, SSL3_RT_ALERT, SLICE("\1\0"), &exhausted));
	assert_false(tls_sealer_seal(&link.sealer, SSL3_RT_ALERT, SLICE("\1\0"), &link.wire));
	link_close(&link);
}

static void test_a_secret_of_another_hash_is_refused(void **state __attribute__((unused)))
{
	struct link link = { .sealer.secret_bytes = 32 };

	assert_false(tls_sealer_start(&link.sealer, EVP_aes_256_gcm(), EVP_sha384()));
	assert_false(tls_sealer_seal(&link.sealer, SSL3_RT_ALERT, SLICE("\1\0"), &link.wire));
	link_close(&link);
}

static void test_every_short_length_opens(void **state __attribute__((unused)))
{
	struct slice text = long_text();
	struct link link;

	link_open(&link, suites, 0);
	for (size_t length = 1; length < 2100; length++) {
		send_data(&link, slice_make(text.data + length % 7, length));
		expect_data(&link, slice_make(text.data + length % 7, length));
	}
	link_close(&link);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_records_open_in_sequence),
		cmocka_unit_test(test_each_update_that_is_due_is_sent_once),
		cmocka_unit_test(test_the_key_changes_at_the_record_limit),
		cmocka_unit_test(test_every_short_length_opens),
		cmocka_unit_test(test_a_failure_is_final),
		cmocka_unit_test(test_a_secret_of_another_hash_is_refused),
	};

	int failures = cmocka_run_group_tests(tests, NULL, NULL);

	if (!vector_gcm_load()) {
		print_message("no vector AES here, so only OpenSSL's cipher was tested\n");
		return failures;
	}
	return failures + cmocka_run_group_tests(tests, NULL, NULL);
}
