#include "cluster/authority.h"

#include <errno.h>
#include <limits.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/random.h"
#include "cluster/file.h"
#include "config/values.h"

#define AUTHORITY_NAME "ca"
#define AUTHORITY_DAYS (20 * 365)
#define NODE_DAYS (10 * 365)
#define CLOCK_SKEW_DAYS 1

struct authority {
	const char *directory;
	X509 *certificate;
	EVP_PKEY *key;
};

static STACK_OF(X509) * parse_certificates(struct slice pem)
{
	BIO *input = BIO_new_mem_buf(pem.data ?: "", (int)pem.length);
	STACK_OF(X509) *all = sk_X509_new_null();
	X509 *one;

	while (input && all && (one = PEM_read_bio_X509(input, NULL, NULL, NULL)))
		if (!sk_X509_push(all, one))
			X509_free(one);
	BIO_free(input);
	return all;
}

static EVP_PKEY *parse_key(struct slice pem)
{
	BIO *input = BIO_new_mem_buf(pem.data ?: "", (int)pem.length);
	EVP_PKEY *key = input ? PEM_read_bio_PrivateKey(input, NULL, NULL, "") : NULL;

	BIO_free(input);
	return key;
}

static bool verify(STACK_OF(X509) * roots, STACK_OF(X509) * chain, int purpose, struct error *error)
{
	X509_STORE_CTX *context = X509_STORE_CTX_new();
	bool valid = context && X509_STORE_CTX_init(context, NULL, sk_X509_value(chain, 0), chain);

	if (valid) {
		X509_STORE_CTX_set0_trusted_stack(context, roots);
		X509_STORE_CTX_set_flags(context, X509_V_FLAG_NO_CHECK_TIME);
		X509_STORE_CTX_set_purpose(context, purpose);
		valid = X509_verify_cert(context) == 1 ||
			error_set(error,
				  "cluster.ca does not vouch for it as server and client: %s",
				  X509_verify_cert_error_string(X509_STORE_CTX_get_error(context)));
	} else {
		error_format(error, "out of memory");
	}
	X509_STORE_CTX_free(context);
	return valid;
}

bool authority_check(const struct cluster_credentials *credentials, const char *name,
		     struct error *error)
{
	STACK_OF(X509) *roots = parse_certificates(credentials->ca);
	STACK_OF(X509) *chain = parse_certificates(credentials->chain);
	X509 *leaf = sk_X509_value(chain, 0);
	EVP_PKEY *key = parse_key(credentials->key);
	bool valid;

	if (!leaf)
		valid = error_set(error, "the file holds no PEM certificate");
	else if (!key || !X509_check_private_key(leaf, key))
		valid = error_set(error, "the key does not belong to it");
	else if (X509_check_host(leaf, name, 0, X509_CHECK_FLAG_NEVER_CHECK_SUBJECT, NULL) != 1)
		valid = error_set(error, "it is not for \"%s\"; set cluster.node to its name",
				  name);
	else
		valid = verify(roots, chain, X509_PURPOSE_SSL_SERVER, error) &&
			verify(roots, chain, X509_PURPOSE_SSL_CLIENT, error);
	EVP_PKEY_free(key);
	sk_X509_pop_free(chain, X509_free);
	sk_X509_pop_free(roots, X509_free);
	ERR_clear_error();
	return valid;
}

int64_t authority_expiry_s(struct slice pem)
{
	STACK_OF(X509) *all = parse_certificates(pem);
	int64_t first_s = INT64_MAX;

	for (int i = 0; i < sk_X509_num(all); i++) {
		struct tm expiry;

		if (ASN1_TIME_to_tm(X509_get0_notAfter(sk_X509_value(all, i)), &expiry))
			first_s = MIN(first_s, timegm(&expiry));
	}
	sk_X509_pop_free(all, X509_free);
	ERR_clear_error();
	return first_s;
}

static bool extend(X509 *certificate, X509 *issuer, int kind, const char *value)
{
	X509V3_CTX context = { 0 };

	X509V3_set_ctx(&context, issuer, certificate, NULL, NULL, 0);

	X509_EXTENSION *extension = X509V3_EXT_conf_nid(NULL, &context, kind, value);
	bool added = extension && X509_add_ext(certificate, extension, -1);

	X509_EXTENSION_free(extension);
	return added;
}

/* What both kinds have. `issuer` may be the certificate itself. */
static bool fill(X509 *certificate, X509 *issuer, EVP_PKEY *key, struct slice name, int days)
{
	return X509_set_version(certificate, X509_VERSION_3) &&
	       ASN1_INTEGER_set_uint64(X509_get_serialNumber(certificate), random_u64() | 1) &&
	       X509_time_adj_ex(X509_getm_notBefore(certificate), -CLOCK_SKEW_DAYS, 0, NULL) &&
	       X509_time_adj_ex(X509_getm_notAfter(certificate), days, 0, NULL) &&
	       X509_NAME_add_entry_by_NID(X509_get_subject_name(certificate), NID_commonName,
					  MBSTRING_ASC, (const unsigned char *)name.data,
					  (int)name.length, -1, 0) &&
	       X509_set_issuer_name(certificate, X509_get_subject_name(issuer)) &&
	       X509_set_pubkey(certificate, key) &&
	       extend(certificate, issuer, NID_subject_key_identifier, "hash");
}

struct path {
	char text[PATH_MAX + CLUSTER_NAME_MAX_BYTES + sizeof("/.crt")];
};

static struct path path_of(const struct authority *authority, struct slice name, const char *kind)
{
	struct path path;

	(void)snprintf(path.text, sizeof(path.text), "%s/%.*s.%s", authority->directory,
		       SLICE_PRINT(name), kind);
	return path;
}

static bool exists(const struct authority *authority, struct slice name)
{
	return access(path_of(authority, name, "crt").text, F_OK) == 0 ||
	       access(path_of(authority, name, "key").text, F_OK) == 0;
}

static struct slice written_to(BIO *memory)
{
	char *data = NULL;
	long length = BIO_get_mem_data(memory, &data);

	return slice_make(data, (size_t)length);
}

/* `made` says whether all steps so far have worked. */
static bool sign_and_save(const struct authority *authority, struct slice name, bool made,
			  X509 *certificate, EVP_PKEY *key, struct error *error)
{
	BIO *public = BIO_new(BIO_s_mem()), *private = BIO_new(BIO_s_secmem());
	bool saved = made && public && private &&
		     X509_sign(certificate, authority->key, EVP_sha256()) &&
		     PEM_write_bio_X509(public, certificate) &&
		     PEM_write_bio_PrivateKey(private, key, NULL, NULL, 0, NULL, NULL);

	if (saved)
		saved = file_replace(path_of(authority, name, "key").text, written_to(private),
				     0600, error) &&
			file_replace(path_of(authority, name, "crt").text, written_to(public), 0644,
				     error);
	else
		error_format(error, "cannot make a certificate for %.*s: %s", SLICE_PRINT(name),
			     ERR_reason_error_string(ERR_get_error()) ?: "out of memory");
	BIO_free(public);
	BIO_free(private);
	return saved;
}

static bool create(struct authority *authority, struct error *error)
{
	X509 *own = authority->certificate = X509_new();

	authority->key = EVP_EC_gen("P-256");

	bool made = own && authority->key &&
		    fill(own, own, authority->key, SLICE("Ringside cluster"), AUTHORITY_DAYS) &&
		    extend(own, own, NID_basic_constraints, "critical,CA:TRUE,pathlen:0") &&
		    extend(own, own, NID_key_usage, "critical,keyCertSign,cRLSign");

	return sign_and_save(authority, SLICE(AUTHORITY_NAME), made, own, authority->key, error);
}

static bool read_own(const struct authority *authority, const char *kind, struct buffer *pem,
		     struct error *error)
{
	return reader_read_file(&(struct config_flags){ 0 },
				path_of(authority, SLICE(AUTHORITY_NAME), kind).text,
				AUTHORITY_MAX_FILE_BYTES, pem, error);
}

static bool load(struct authority *authority, struct error *error)
{
	struct buffer certificate = { 0 }, key = { 0 };
	bool loaded = read_own(authority, "crt", &certificate, error) &&
		      read_own(authority, "key", &key, error);

	if (loaded) {
		STACK_OF(X509) *all = parse_certificates(buffer_slice(&certificate));

		authority->certificate = sk_X509_shift(all);
		sk_X509_pop_free(all, X509_free);
		authority->key = parse_key(buffer_slice(&key));
		loaded = (authority->certificate && authority->key &&
			  X509_check_private_key(authority->certificate, authority->key)) ||
			 error_set(error,
				   "ca.crt and ca.key in %s are not a certificate and its key",
				   authority->directory);
	}
	buffer_release(&certificate);
	buffer_release(&key);
	return loaded;
}

struct authority *authority_open(const char *directory, bool *created, struct error *error)
{
	struct authority *authority = NULL;

	if ((mkdir(directory, 0700) != 0 && errno != EEXIST) ||
	    !(authority = calloc(1, sizeof(*authority)))) {
		error_format(error, "cannot make %s: %s", directory, strerror(errno));
		return NULL;
	}
	authority->directory = directory;
	*created = !exists(authority, SLICE(AUTHORITY_NAME));
	if (*created ? create(authority, error) : load(authority, error))
		return authority;
	authority_close(authority);
	return NULL;
}

bool authority_check_subject(const char *text, struct error *error)
{
	struct slice rest = slice_from_string(text), name = slice_cut(&rest, '=');
	struct ip ip;

	if (slice_equal(name, SLICE(AUTHORITY_NAME)))
		return error_set(error, "the name \"" AUTHORITY_NAME "\" is the authority's own");
	if (!cluster_name_is_valid(name))
		return error_set(error, "\"%.*s\" is not a name; " CLUSTER_NAME_RULE,
				 SLICE_PRINT(name));
	while (rest.length) {
		struct slice other = slice_cut(&rest, ',');

		if (!ip_parse(&ip, other) && !value_is_word(other, "-."))
			return error_set(error, "\"%.*s\" is neither an address nor a DNS name",
					 SLICE_PRINT(other));
	}
	return true;
}

static bool add_names(X509 *certificate, X509 *issuer, struct slice name, struct slice others)
{
	struct buffer list = { 0 };
	struct ip ip;

	buffer_printf(&list, "DNS:%.*s", SLICE_PRINT(name));
	while (others.length) {
		struct slice other = slice_cut(&others, ',');

		buffer_printf(&list, ",%s:%.*s", ip_parse(&ip, other) ? "IP" : "DNS",
			      SLICE_PRINT(other));
	}
	buffer_append(&list, slice_make("", 1));

	bool added = !list.failed && extend(certificate, issuer, NID_subject_alt_name, list.data);

	buffer_release(&list);
	return added;
}

bool authority_issue(struct authority *authority, const char *subject, bool renew,
		     struct error *error)
{
	struct slice others = slice_from_string(subject), name = slice_cut(&others, '=');

	if (!renew && exists(authority, name))
		return error_set(error, "%s exists already; --renew replaces it",
				 path_of(authority, name, "crt").text);

	X509 *certificate = X509_new(), *issuer = authority->certificate;
	EVP_PKEY *key = EVP_EC_gen("P-256");
	bool made = certificate && key && fill(certificate, issuer, key, name, NODE_DAYS) &&
		    extend(certificate, issuer, NID_authority_key_identifier, "keyid") &&
		    extend(certificate, issuer, NID_basic_constraints, "critical,CA:FALSE") &&
		    extend(certificate, issuer, NID_key_usage, "critical,digitalSignature") &&
		    extend(certificate, issuer, NID_ext_key_usage, "serverAuth,clientAuth") &&
		    add_names(certificate, issuer, name, others);
	bool saved = sign_and_save(authority, name, made, certificate, key, error);

	X509_free(certificate);
	EVP_PKEY_free(key);
	return saved;
}

void authority_close(struct authority *authority)
{
	if (!authority)
		return;
	X509_free(authority->certificate);
	EVP_PKEY_free(authority->key);
	free(authority);
}
