#include "config/warnings.h"

#include <errno.h>
#include <libgen.h>
#include <limits.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <sys/stat.h>

#define LOWER_WORD "abcdefghijklmnopqrstuvwxyz0123456789_"
#define UPPER_WORD "ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"

/* nginx's variables. A name that ends in "_" stands for a family. */
static const struct foreign_variable {
	const char *name;
	const char *ours; /* or NULL */
} foreign_variables[] = {
	{ "remote_addr", "client" },
	{ "binary_remote_addr", "client" },
	{ "proxy_add_x_forwarded_for", "client" },
	{ "host", "host" },
	{ "http_host", "host" },
	{ "server_name", "host" },
	{ "scheme", "scheme" },
	{ "request_id", "request_id" },
	{ "upstream_cache_status", "outcome" },
	{ "geoip_country_code", "country" },
	{ "uri", NULL },
	{ "args", NULL },
	{ "is_args", NULL },
	{ "query_string", NULL },
	{ "hostname", NULL },
	{ "https", NULL },
	{ "arg_", NULL },
	{ "cookie_", NULL },
	{ "geoip_", NULL },
	{ "geoip2_", NULL },
	{ "http_", NULL },
	{ "proxy_", NULL },
	{ "remote_", NULL },
	{ "request_", NULL },
	{ "sent_", NULL },
	{ "server_", NULL },
	{ "ssl_", NULL },
	{ "upstream_", NULL },
};

/* What follows a "$", without a brace. */
static struct slice variable_name(const char *dollar, const char *letters)
{
	const char *start = dollar + 1 + (dollar[1] == '{');

	return slice_make(start, strspn(start, letters));
}

static const struct foreign_variable *find_variable(struct slice name)
{
	for (size_t i = 0; i < ARRAY_LENGTH(foreign_variables); i++) {
		struct slice known = slice_from_string(foreign_variables[i].name);

		if (slice_ends_with(known, SLICE("_")) ? slice_starts_with(name, known)
						       : slice_equal(name, known))
			return &foreign_variables[i];
	}
	return NULL;
}

static void check_nginx_variables(struct reader *reader, unsigned line, const char *text)
{
	for (const char *dollar = strchr(text, '$'); dollar; dollar = strchr(dollar + 1, '$')) {
		struct slice name = variable_name(dollar, LOWER_WORD);
		const struct foreign_variable *variable = find_variable(name);

		if (variable && variable->ours)
			reader_warn(
				reader, line,
				"$%s stays as it is written; a header's value or a redirect can "
				"have {variable: %s}",
				variable->name, variable->ours);
		else if (variable)
			reader_warn(reader, line,
				    "$%.*s stays as it is written; Ringside has no such variable",
				    SLICE_PRINT(name));
	}
}

void warnings_check_text(struct reader *reader, unsigned line, struct slice value)
{
	const char *text = value.data;

	if (!reader->flags->warn || (reader->key && reader->key->flags & KEY_NGINX_TEXT))
		return;
	if (reader->subject.length)
		check_nginx_variables(reader, line, text);
	if (slice_equal(value, SLICE("client.ip")) || slice_starts_with(value, SLICE("req.http.")))
		reader_warn(
			reader, line,
			"VCL stays as it is written; a header's value can have {variable: NAME}");
	if (strstr(text, "{variable:"))
		reader_warn(reader, line,
			    "{variable: NAME} stays as it is written inside text; write it without "
			    "quotes, or as an item of a list");

	size_t length = *text == '$' ? variable_name(text, UPPER_WORD).length : 0;

	if (length && value.length == length + (text[1] == '{' ? 3 : 1))
		reader_warn(reader, line,
			    "environment variables are not expanded; a secret can be {file: PATH}");
}

void warnings_check_pattern(struct reader *reader, const struct document_node *node)
{
	const char *text = node->text.data;

	if (strpbrk(text, "{}"))
		reader_warn(
			reader, node->line,
			"the braces in \"%.64s\" match only braces; list each pattern, as [a, b]",
			text);
	else if (strpbrk(text, "|\\") || strstr(text, "]+") || strstr(text, "(.*)") ||
		 strstr(text, "_.*") || *text == '^' || slice_ends_with(node->text, SLICE("$")))
		reader_warn(reader, node->line,
			    "\"%.64s\" is not read as a regular expression; * is the only wildcard",
			    text);
}

void warnings_check_path(struct reader *reader, const struct document_node *node, const char *path)
{
	char copy[PATH_MAX];
	struct stat status;

	if (!reader->flags->warn || snprintf(copy, sizeof(copy), "%s", path) >= PATH_MAX)
		return;

	const char *directory = dirname(copy);

	if (stat(directory, &status) == 0 ? !S_ISDIR(status.st_mode)
					  : errno == ENOENT || errno == ENOTDIR)
		reader_warn(reader, node->line, "there is no directory %s; create it", directory);
}

/* NULL if it cannot be read, or nobody wants warnings. */
static X509 *read_leaf(const struct reader *reader, const struct certificate_files *files)
{
	struct buffer text = { 0 };
	struct error unused;
	X509 *leaf = NULL;

	if (reader->flags->warn &&
	    reader_read_file(reader->flags, files->chain, MIB, &text, &unused)) {
		BIO *input = BIO_new_mem_buf(buffer_slice(&text).data, (int)buffer_length(&text));

		leaf = input ? PEM_read_bio_X509(input, NULL, NULL, "") : NULL;
		BIO_free(input);
		ERR_clear_error();
	}
	buffer_release(&text);
	return leaf;
}

void warnings_check_expiry(struct reader *reader, const struct certificate_files *files)
{
	X509 *leaf = read_leaf(reader, files);
	struct tm end;

	if (leaf && X509_cmp_current_time(X509_get0_notAfter(leaf)) < 0 &&
	    ASN1_TIME_to_tm(X509_get0_notAfter(leaf), &end))
		reader_warn(reader, files->line, "%s expired on %04d-%02d-%02d; renew it",
			    files->chain, end.tm_year + 1900, end.tm_mon + 1, end.tm_mday);
	X509_free(leaf);
}

static bool covers(X509 *leaf, struct slice host)
{
	bool has_brackets = slice_starts_with(host, SLICE("["));
	struct ip ip;
	char text[ADDRESS_TEXT_BYTES];

	if (slice_equal(host, SLICE("*")))
		return true;
	if (ip_parse(&ip, has_brackets ? slice_make(host.data + 1, host.length - 2) : host))
		return X509_check_ip_asc(leaf, ip_format(&ip, text).data, 0) == 1;
	/* To OpenSSL, ".example.com" stands for any name below it. */
	host = slice_skip(host, slice_starts_with(host, SLICE("*.")));
	return X509_check_host(leaf, host.data, host.length, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS,
			       NULL) == 1;
}

void warnings_check_hosts(struct reader *reader, const struct certificate_files *files,
			  const struct slice_list *hosts)
{
	X509 *leaf = read_leaf(reader, files);
	bool is_of_use = !leaf;

	for (size_t i = 0; !is_of_use && i < hosts->count; i++)
		is_of_use = covers(leaf, hosts->items[i]);
	if (!is_of_use)
		reader_warn(reader, files->line,
			    "the certificate %s covers none of the zone's hosts", files->chain);
	X509_free(leaf);
}
