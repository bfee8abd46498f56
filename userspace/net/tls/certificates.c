#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <stdlib.h>
#include <strings.h>

#include "base/list.h"
#include "net/tls/internal.h"

#define MAX_NAME_BYTES 255

struct identity {
	struct list link;
	X509 *leaf;
	STACK_OF(X509) * issuers;
	EVP_PKEY *key;
};

struct name {
	char *text; /* a wildcard is kept without its star: ".example.com" */
	const struct identity *identity;
};

struct tls_certificates {
	struct list identities;
	struct name *names; /* sorted; of equal names, the one added first comes first */
	size_t name_count;
};

struct tls_certificates *tls_certificates_create(void)
{
	struct tls_certificates *certificates = calloc(1, sizeof(*certificates));

	if (certificates)
		list_init(&certificates->identities);
	return certificates;
}

static void destroy_identity(struct identity *identity)
{
	X509_free(identity->leaf);
	sk_X509_pop_free(identity->issuers, X509_free);
	EVP_PKEY_free(identity->key);
	free(identity);
}

void tls_certificates_destroy(struct tls_certificates *certificates)
{
	if (!certificates)
		return;
	list_for_each(link, &certificates->identities)
		destroy_identity(CONTAINER_OF(link, struct identity, link));
	for (size_t i = 0; i < certificates->name_count; i++)
		free(certificates->names[i].text);
	free(certificates->names);
	free(certificates);
}

/* The index of the first name that is not below `text`. */
static size_t find_name(const struct tls_certificates *certificates, const char *text)
{
	size_t low = 0, high = certificates->name_count;

	while (low < high) {
		size_t middle = (low + high) / 2;

		if (strcasecmp(certificates->names[middle].text, text) < 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static bool name_is(const struct tls_certificates *certificates, size_t index, const char *text)
{
	return index < certificates->name_count &&
	       strcasecmp(certificates->names[index].text, text) == 0;
}

static bool add_name(struct tls_certificates *certificates, const struct identity *identity,
		     struct slice name)
{
	size_t count = certificates->name_count;
	struct name *names = reallocarray(certificates->names, count + 1, sizeof(*names));

	if (!names)
		return false;
	certificates->names = names;
	name = slice_skip(name, slice_starts_with(name, SLICE("*.")));

	char *text = strndup(name.data, name.length);

	if (!text)
		return false;

	size_t index = find_name(certificates, text);

	while (name_is(certificates, index, text))
		index++;
	memmove(&names[index + 1], &names[index], (count - index) * sizeof(*names));
	names[index] = (struct name){ text, identity };
	certificates->name_count++;
	return true;
}

static bool add_names(struct tls_certificates *certificates, const struct identity *identity)
{
	GENERAL_NAMES *names = X509_get_ext_d2i(identity->leaf, NID_subject_alt_name, NULL, NULL);
	char common_name[MAX_NAME_BYTES + 1];
	bool added = true;

	if (!names &&
	    X509_NAME_get_text_by_NID(X509_get_subject_name(identity->leaf), NID_commonName,
				      common_name, sizeof(common_name)) > 0)
		return add_name(certificates, identity, slice_from_string(common_name));
	for (int i = 0; added && i < sk_GENERAL_NAME_num(names); i++) {
		const GENERAL_NAME *name = sk_GENERAL_NAME_value(names, i);

		if (name->type == GEN_DNS && ASN1_STRING_length(name->d.dNSName) > 0)
			added = add_name(certificates, identity,
					 slice_make(ASN1_STRING_get0_data(name->d.dNSName),
						    (size_t)ASN1_STRING_length(name->d.dNSName)));
	}
	GENERAL_NAMES_free(names);
	return added;
}

/* Fails if `ssl` already has a certificate with this kind of key. */
static bool install(const struct identity *identity, SSL *ssl)
{
	return SSL_use_cert_and_key(ssl, identity->leaf, identity->key, identity->issuers, 0) == 1;
}

/* Finds now what would otherwise fail every handshake, such as a key that is too short. */
static bool try_identity(const struct identity *identity, struct error *error)
{
	SSL_CTX *context = tls_context_create(TLS_server_method());
	SSL *ssl = context ? SSL_new(context) : NULL;
	bool usable = ssl && install(identity, ssl);

	if (!usable)
		error_format(error, "the certificate cannot be used: %s; have a new one issued",
			     tls_take_reason());
	SSL_free(ssl);
	SSL_CTX_free(context);
	return usable;
}

static bool read_identity(struct identity *identity, struct slice chain, struct slice key,
			  struct error *error)
{
	identity->issuers = tls_read_chain(chain);
	if (!identity->issuers)
		return error_set(error, "the certificate is not valid PEM; give the chain in PEM "
					"form, leaf first");
	identity->leaf = sk_X509_shift(identity->issuers);

	BIO *input = BIO_new_mem_buf(key.data, (int)MIN(key.length, INT_MAX));

	/* The empty passphrase keeps OpenSSL from asking the terminal for one. */
	identity->key = input ? PEM_read_bio_PrivateKey(input, NULL, NULL, "") : NULL;
	BIO_free(input);
	if (!identity->key)
		return error_set(error, "the key is not a PEM private key; give one without a "
					"passphrase");
	if (!X509_check_private_key(identity->leaf, identity->key))
		return error_set(error, "the key does not match the certificate; give the key of "
					"the first certificate in the chain");
	return try_identity(identity, error);
}

bool tls_certificates_add(struct tls_certificates *certificates, struct slice chain,
			  struct slice key, struct error *error)
{
	struct identity *identity = calloc(1, sizeof(*identity));

	if (!identity)
		return error_set(error, "out of memory");
	if (!read_identity(identity, chain, key, error)) {
		destroy_identity(identity);
		ERR_clear_error();
		return false;
	}
	list_append(&certificates->identities, &identity->link);
	return add_names(certificates, identity) || error_set(error, "out of memory");
}

int64_t tls_certificates_expiry_s(const struct tls_certificates *certificates)
{
	int64_t first_s = INT64_MAX;

	list_for_each(link, &certificates->identities) {
		const struct identity *identity = CONTAINER_OF(link, struct identity, link);
		struct tm expiry;

		if (ASN1_TIME_to_tm(X509_get0_notAfter(identity->leaf), &expiry))
			first_s = MIN(first_s, timegm(&expiry));
	}
	return first_s;
}

/* Installs one certificate for each kind of key, so that the client's preference decides. */
static bool install_named(const struct tls_certificates *certificates, SSL *ssl, const char *name)
{
	bool found = false;

	if (!name)
		return false;
	for (size_t i = find_name(certificates, name); name_is(certificates, i, name); i++) {
		if (install(certificates->names[i].identity, ssl))
			found = true;
		else
			ERR_clear_error();
	}
	return found;
}

bool tls_certificates_install(const struct tls_certificates *certificates, SSL *ssl,
			      const char *name)
{
	if (list_is_empty(&certificates->identities))
		return false;
	/* After a HelloRetryRequest it still has those that were chosen for the first hello. */
	SSL_certs_clear(ssl);
	if (name && (install_named(certificates, ssl, name) ||
		     install_named(certificates, ssl, strchr(name, '.'))))
		return true;
	return install(CONTAINER_OF(certificates->identities.next, struct identity, link), ssl);
}
