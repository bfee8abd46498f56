#include "config/values.h"

#include <ctype.h>
#include <inttypes.h>
#include <net/if.h>

#include "config/units.h"
#include "config/warnings.h"
#include "net/cidr.h"

#define MAX_FILE_BYTES (64 * KIB)
#define MIN_SECRET_LENGTH 16

bool value_is_word(struct slice text, const char *others)
{
	for (size_t i = 0; i < text.length; i++)
		if (!isalnum((unsigned char)text.data[i]) &&
		    !(text.data[i] && strchr(others, text.data[i])))
			return false;
	return text.length > 0;
}

static bool read_switch(struct reader *reader, const struct document_node *node, void *value)
{
	static const char *const words[] = { "false", "true", "no", "yes", "off", "on", "0", "1" };

	for (size_t i = 0; i < ARRAY_LENGTH(words); i++) {
		if (slice_equal_nocase(node->text, slice_from_string(words[i]))) {
			*(bool *)value = i % 2;
			return true;
		}
	}
	return reader_fail(reader, node, "\"%.64s\" is neither true nor false", node->text.data);
}

static bool check_range(struct reader *reader, const struct document_node *node, uint64_t value,
			uint64_t type_max, const char *unit)
{
	uint64_t max = reader->key->max ?: type_max;

	if (value < reader->key->min)
		return reader_fail(reader, node, "%.64s is too small; the least is %" PRIu64 "%s",
				   node->text.data, reader->key->min, unit);
	return value <= max ||
	       reader_fail(reader, node, "%.64s is too large; the most is %" PRIu64 "%s",
			   node->text.data, max, unit);
}

static bool read_number(struct reader *reader, const struct document_node *node, void *value)
{
	uint64_t number;

	if (!slice_to_u64(node->text, &number))
		return reader_fail(reader, node, "\"%.64s\" is not a whole number such as 100",
				   node->text.data);
	*(unsigned *)value = (unsigned)number;
	return check_range(reader, node, number, INT32_MAX, "");
}

static bool read_size(struct reader *reader, const struct document_node *node, void *value)
{
	if (!units_parse_size(node->text, value))
		return reader_fail(reader, node,
				   "\"%.64s\" is not a size such as 256M, 10GB or 1.5 TiB",
				   node->text.data);
	return check_range(reader, node, *(uint64_t *)value, INT64_MAX, " bytes");
}

static bool read_bandwidth(struct reader *reader, const struct document_node *node, void *value)
{
	if (!units_parse_bandwidth(node->text, value))
		return reader_fail(reader, node,
				   "\"%.64s\" is not a rate such as 2MB/s or 20Mbit/s",
				   node->text.data);
	return check_range(reader, node, *(uint64_t *)value, 1024 * GIB, " bytes a second");
}

static bool read_duration(struct reader *reader, const struct document_node *node, void *value)
{
	if (!units_parse_duration(node->text, value))
		return reader_fail(
			reader, node,
			"\"%.64s\" is not a duration such as 90s, 5m or 7d, up to 68 years",
			node->text.data);
	return check_range(reader, node, *(uint64_t *)value, INT64_MAX, "ms");
}

static bool read_text(struct reader *reader, const struct document_node *node, void *value)
{
	for (size_t i = 0; i < node->text.length; i++)
		if (iscntrl((unsigned char)node->text.data[i]))
			return reader_fail(reader, node,
					   "the value holds a line break or control character");
	if (!node->text.length)
		return reader_fail(reader, node, "the value is empty");
	*(struct slice *)value = arena_copy(reader->arena, node->text);
	if (reader->arena->overflowed)
		return reader_fail(reader, node, "out of memory");
	warnings_check_text(reader, node->line, *(struct slice *)value);
	return true;
}

static bool read_string(struct reader *reader, const struct document_node *node, void *value)
{
	struct slice text;

	if (!read_text(reader, node, &text))
		return false;
	*(const char **)value = text.data;
	return true;
}

static bool read_path(struct reader *reader, const struct document_node *node, void *value)
{
	const char **path = value;

	if (!read_string(reader, node, path))
		return false;
	if (reader->directory && slice_starts_with(node->text, SLICE("~/")))
		return reader_fail(reader, node, "~ is not expanded; write the whole path");
	if (reader->directory && **path != '/')
		*path = arena_printf(reader->arena, "%s/%s", reader->directory, *path).data;
	warnings_check_path(reader, node, *path);
	return !reader->place_file || reader->place_file(reader, node, path);
}

bool value_check_token(struct reader *reader, const struct document_node *node, struct slice text)
{
	return value_is_word(text, "!#$%&'*+-.^_`|~") ||
	       reader_fail(reader, node, "\"%.64s\" is not a valid name; write several as [a, b]",
			   text.data);
}

static bool read_token(struct reader *reader, const struct document_node *node, void *value)
{
	return value_check_token(reader, node, node->text) && read_text(reader, node, value);
}

bool value_read_file(struct reader *reader, const struct document_node *node,
		     struct buffer *contents)
{
	const char *path = NULL;
	struct error error;

	if (!schema_read(reader, &path_value, node, &path))
		return false;
	return reader_read_file(reader->flags, path, MAX_FILE_BYTES, contents, &error) ||
	       reader_fail(reader, node, "%s", error.text);
}

/* Without what editors and `echo` put around it. */
static struct slice secret_in_file(struct slice text)
{
	if (slice_starts_with(text, SLICE("\xef\xbb\xbf")))
		text = slice_skip(text, 3);
	while (slice_ends_with(text, SLICE("\n")) || slice_ends_with(text, SLICE("\r")))
		text.length--;
	return text;
}

static bool read_secret(struct reader *reader, const struct document_node *node, void *value)
{
	const struct document_node *file = document_find(node, "file");
	struct document_node text = { .line = node->line };
	struct buffer contents = { 0 };

	if (node->kind == DOCUMENT_TEXT)
		return read_text(reader, node, value);
	if (!file || node->count != 2)
		return reader_fail(reader, node, "expected text or {file: PATH}");

	bool ok = value_read_file(reader, file, &contents);

	text.text = secret_in_file(buffer_slice(&contents));
	if (ok && !read_text(reader, &text, value))
		ok = reader_fail(reader, node, "%s must hold one line of UTF-8 text",
				 file->text.data);
	buffer_release(&contents);
	return ok;
}

static bool read_content(struct reader *reader, const struct document_node *node, void *value)
{
	const struct document_node *file = document_find(node, "file");
	struct buffer contents = { 0 };
	bool ok = true;

	if (node->kind != DOCUMENT_TEXT && (!file || node->count != 2))
		return reader_fail(reader, node, "expected text or {file: PATH}");
	if (node->text.length > MAX_FILE_BYTES)
		return reader_fail(reader, node, "the text is longer than 64 KiB");
	if (file)
		ok = value_read_file(reader, file, &contents);
	else if (slice_ends_with(node->text, SLICE(".html")) && value_is_word(node->text, "/._-"))
		reader_warn(reader, node->line, "this name is sent as it is; write {file: %.255s}",
			    node->text.data);
	*(struct slice *)value =
		arena_copy(reader->arena, file ? buffer_slice(&contents) : node->text);
	buffer_release(&contents);
	return ok;
}

bool value_check_strength(struct reader *reader, const struct document_node *node,
			  struct slice secret)
{
	return secret.length >= MIN_SECRET_LENGTH ||
	       reader_fail(reader, node,
			   "a secret needs %d characters or more; try `openssl rand -hex 32`",
			   MIN_SECRET_LENGTH);
}

static bool read_pattern(struct reader *reader, const struct document_node *node, void *value)
{
	const char *text = node->text.data;

	if (*text != '/' && *text != '*')
		return reader_fail(reader, node, "\"%.64s\" must start with / or *", text);
	/* Each of these would quietly match nothing, and leave paths unprotected. */
	if (strchr(text, '?') || strstr(text, "//") || strstr(text, "/./") || strstr(text, "/../"))
		return reader_fail(reader, node,
				   "\"%.64s\" is not a plain path; * is the only wildcard", text);
	/* In UTF-8, 0xcc starts the common combining accents. */
	if (strchr(text, '\xcc'))
		return reader_fail(
			reader, node,
			"\"%.64s\" has an accent apart from its letter, unlike most URLs; "
			"type it as one character, or put * for it",
			text);
	for (const char *c = strchr(text, '%'); c; c = strchr(c + 1, '%'))
		if (isxdigit((unsigned char)c[1]) && isxdigit((unsigned char)c[2]))
			return reader_fail(reader, node, "write \"%.64s\" without %%-escapes",
					   text);
	warnings_check_pattern(reader, node);
	return read_text(reader, node, value);
}

static bool read_address(struct reader *reader, const struct document_node *node, void *value)
{
	struct slice port = node->text, host = slice_cut(&port, ':'), text = node->text;
	struct error error;
	uint64_t number;

	if (slice_to_u64(text, &number))
		text = ARENA_JOIN(reader->arena, SLICE("0.0.0.0:"), text);
	else if (text.length && (!host.length || slice_equal(host, SLICE("*"))) &&
		 slice_to_u64(port, &number))
		text = ARENA_JOIN(reader->arena, SLICE("0.0.0.0:"), port);
	else if (slice_equal_nocase(host, SLICE("localhost")))
		text = ARENA_JOIN(reader->arena, SLICE("127.0.0.1:"), port);
	return address_parse(value, text, &error) || reader_fail(reader, node, "%s", error.text);
}

static bool read_network(struct reader *reader, const struct document_node *node, void *value)
{
	struct error error;

	return cidr_parse(value, node->text, &error) || reader_fail(reader, node, "%s", error.text);
}

static bool read_interface(struct reader *reader, const struct document_node *node, void *value)
{
	if (node->text.length >= IF_NAMESIZE || !value_is_word(node->text, "-_."))
		return reader_fail(reader, node, "\"%.64s\" is not an interface such as eth0",
				   node->text.data);
	return read_string(reader, node, value);
}

const struct value_type switch_value = VALUE(bool, read_switch);
const struct value_type number_value = VALUE(unsigned, read_number);
const struct value_type size_value = VALUE(uint64_t, read_size);
const struct value_type bandwidth_value = VALUE(uint64_t, read_bandwidth);
const struct value_type duration_value = VALUE(int64_t, read_duration);
const struct value_type string_value = VALUE(char *, read_string);
const struct value_type path_value = VALUE(char *, read_path);
const struct value_type text_value = VALUE(struct slice, read_text);
const struct value_type token_value = VALUE(struct slice, read_token);
const struct value_type pattern_value = VALUE(struct slice, read_pattern);
const struct value_type address_value = VALUE(struct address, read_address);
const struct value_type network_value = VALUE(struct cidr, read_network);
const struct value_type interface_value = VALUE(char *, read_interface);
const struct value_type content_value = VALUE(struct slice, read_content, .takes_any_node = true);
const struct value_type secret_value = VALUE(struct slice, read_secret, .takes_any_node = true);

static bool finish_certificate(struct reader *reader, const struct document_node *node, void *value)
{
	((struct certificate_files *)value)->line = node->line;
	warnings_check_expiry(reader, value);
	return true;
}

static const struct key certificate_keys[] = {
	KEY(certificate_files, "chain", chain, path_value,
	    "the PEM file of the certificate and its intermediates", .flags = KEY_REQUIRED),
	KEY(certificate_files, "key", key, path_value, "the PEM file of the private key",
	    .flags = KEY_REQUIRED),
	{ 0 },
};

const struct value_type certificate_section =
	SECTION(certificate_files, certificate_keys, .finish = finish_certificate);

static bool read_ip(struct reader *reader, const struct document_node *node, void *value)
{
	return ip_parse(value, node->text) ||
	       reader_fail(reader, node, "\"%.64s\" is not an address such as 192.0.2.1",
			   node->text.data);
}

const struct value_type ip_value = VALUE(struct ip, read_ip);

bool same_bytes(const void *a, const void *b, size_t size)
{
	return memcmp(a, b, size) == 0;
}

bool same_string(const void *a, const void *b, size_t size)
{
	(void)size;
	return setting_is_same(*(const char *const *)a, *(const char *const *)b);
}

bool same_addresses(const void *a, const void *b, size_t size)
{
	const struct address_list *first = a, *second = b;
	char texts[2][ADDRESS_TEXT_BYTES];

	(void)size;
	if (first->count != second->count)
		return false;
	for (size_t i = 0; i < first->count; i++)
		if (!slice_equal(address_format(&first->items[i], texts[0]),
				 address_format(&second->items[i], texts[1])))
			return false;
	return true;
}

bool same_ips(const void *a, const void *b, size_t size)
{
	const struct ip_list *first = a, *second = b;

	(void)size;
	return first->count == second->count &&
	       (!first->count ||
		same_bytes(first->items, second->items, first->count * sizeof(struct ip)));
}
