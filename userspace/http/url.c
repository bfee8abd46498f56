#include "http/url.h"

#include <arpa/inet.h>

#include "http/fields.h"

#define MAX_NAME_BYTES 254 /* the longest name in the DNS, with its final dot */

/* Returns what precedes the first of `stops`, and leaves the stop in `rest`. */
static struct slice take_until(struct slice *rest, const char *stops)
{
	struct slice taken = slice_make(rest->data, 0);

	while (taken.length < rest->length && !strchr(stops, rest->data[taken.length]))
		taken.length++;
	*rest = slice_skip(*rest, taken.length);
	return taken;
}

static bool take_prefix(struct slice *rest, struct slice prefix)
{
	if (!http_has_prefix(*rest, prefix))
		return false;
	*rest = slice_skip(*rest, prefix.length);
	return true;
}

static bool is_bracketed(struct slice host)
{
	return host.length && host.data[0] == '[';
}

static struct slice without_port(struct slice host)
{
	bool bracketed = is_bracketed(host);
	const char *end =
		host.length ? memchr(host.data, bracketed ? ']' : ':', host.length) : NULL;

	return end ? slice_make(host.data, (size_t)(end - host.data) + bracketed) : host;
}

static bool is_ipv6_literal(struct slice name)
{
	char text[INET6_ADDRSTRLEN] = { 0 };
	struct in6_addr address;

	if (!slice_ends_with(name, SLICE("]")) || name.length - 2 >= sizeof(text))
		return false;
	memcpy(text, name.data + 1, name.length - 2);
	return strlen(text) == name.length - 2 && inet_pton(AF_INET6, text, &address) == 1;
}

/* Narrower than RFC 3986, whose escapes and delimiters would give one host many spellings. */
static bool is_host_name(struct slice name)
{
	char previous = '.';

	for (size_t i = 0; i < name.length; i++) {
		char c = ascii_lower(name.data[i]);

		if (!(c >= 'a' && c <= 'z') && !(c >= '0' && c <= '9') && c != '-' && c != '_' &&
		    (c != '.' || previous == '.'))
			return false;
		previous = c;
	}
	return name.length && name.length <= MAX_NAME_BYTES;
}

/* `port` is 0 if there is none. */
static bool split_host(struct slice host, struct slice *name, uint16_t *port)
{
	*name = without_port(host);

	struct slice rest = slice_skip(host, name->length);
	uint64_t number = 0;

	if (rest.length && !take_prefix(&rest, SLICE(":")))
		return false;
	if (rest.length && (!slice_to_u64(rest, &number) || !number || number > UINT16_MAX))
		return false;
	*port = (uint16_t)number;
	return is_bracketed(*name) ? is_ipv6_literal(*name) : is_host_name(*name);
}

static bool make_lower_case(struct slice *text, struct arena *arena)
{
	size_t same = 0;

	while (same < text->length && ascii_lower(text->data[same]) == text->data[same])
		same++;
	if (same == text->length)
		return true;

	char *copy = arena_allocate(arena, text->length);

	if (!copy)
		return false;
	for (size_t i = 0; i < text->length; i++)
		copy[i] = ascii_lower(text->data[i]);
	text->data = copy;
	return true;
}

bool http_host_normalise(struct slice *host, struct arena *arena)
{
	struct slice name;
	uint16_t port;

	return !host->length || (split_host(*host, &name, &port) && make_lower_case(host, arena));
}

struct slice http_host_name(struct slice host)
{
	struct slice name = without_port(host);

	name.length -= slice_ends_with(name, SLICE("."));
	return name;
}

static bool is_printable(struct slice text)
{
	for (size_t i = 0; i < text.length; i++)
		if ((unsigned char)text.data[i] <= ' ' || text.data[i] == 0x7f)
			return false;
	return true;
}

/* `rest` is what follows "//". */
static bool parse_after_scheme(struct http_url *url, struct slice rest, struct arena *arena)
{
	uint16_t default_port = url->secure ? 443 : 80;
	struct slice name;

	if (!split_host(take_until(&rest, "/?#"), &name, &url->port) ||
	    !make_lower_case(&name, arena))
		return false;
	if (!url->port)
		url->port = default_port;
	url->hostname = is_bracketed(name) ? slice_make(name.data + 1, name.length - 2) : name;
	url->authority = name;
	if (url->port != default_port)
		url->authority = arena_printf(arena, "%.*s:%u", SLICE_PRINT(name), url->port);
	url->target = take_until(&rest, "#");
	if (!slice_starts_with(url->target, SLICE("/")))
		url->target = ARENA_JOIN(arena, SLICE("/"), url->target);
	return !arena->overflowed;
}

bool http_url_parse(struct http_url *url, struct slice text, struct arena *arena)
{
	if (!is_printable(text))
		return false;
	url->secure = take_prefix(&text, SLICE("https://"));
	return (url->secure || take_prefix(&text, SLICE("http://"))) &&
	       parse_after_scheme(url, text, arena);
}

/* `target` starts with a slash, unless the arena has overflowed. */
static struct slice remove_dot_segments(struct slice target, struct arena *arena)
{
	char *out = arena_allocate(arena, target.length);
	struct slice path = take_until(&target, "?");
	size_t length = 0;

	if (!out)
		return SLICE("");
	while (take_prefix(&path, SLICE("/"))) {
		struct slice segment = take_until(&path, "/");
		bool up = slice_equal(segment, SLICE(".."));

		while (up && length && out[--length] != '/')
			continue;
		if (up || slice_equal(segment, SLICE("."))) {
			if (path.length)
				continue;
			segment.length = 0;
		}
		out[length++] = '/';
		memcpy(out + length, segment.data, segment.length);
		length += segment.length;
	}
	if (target.length)
		memcpy(out + length, target.data, target.length);
	return slice_make(out, length + target.length);
}

static struct slice merge_targets(struct slice base, struct slice reference, struct arena *arena)
{
	if (!reference.length)
		return base;
	if (reference.data[0] == '/')
		return reference;

	struct slice kept = take_until(&base, "?");

	while (reference.data[0] != '?' && kept.length && kept.data[kept.length - 1] != '/')
		kept.length--;
	return ARENA_JOIN(arena, kept, reference);
}

static bool has_scheme(struct slice reference)
{
	take_until(&reference, ":/?#");
	return slice_starts_with(reference, SLICE(":"));
}

bool http_url_resolve(struct http_url *url, const struct http_url *base, struct slice reference,
		      struct arena *arena)
{
	if (!is_printable(reference))
		return false;
	*url = *base;
	if (has_scheme(reference)) {
		if (!http_url_parse(url, reference, arena))
			return false;
	} else if (take_prefix(&reference, SLICE("//"))) {
		if (!parse_after_scheme(url, reference, arena))
			return false;
	} else {
		url->target = merge_targets(url->target, take_until(&reference, "#"), arena);
	}
	url->target = remove_dot_segments(url->target, arena);
	return !arena->overflowed;
}
