#include "zone/access/secure_link.h"

#include <ctype.h>

#include "http/url.h"
#include "zone/cookies.h"
#include "zone/crypto.h"
#include "zone/query.h"

#define MAX_PARTS 64
#define MAX_HASH_LENGTH 24

/* A name that ends in "_" is a prefix. */
#define VARIABLES(X)                      \
	X(EXPIRES, "secure_link_expires") \
	X(URI, "uri")                     \
	X(SECRET, "secret")               \
	X(ADDRESS, "remote_addr")         \
	X(HOST, "host")                   \
	X(METHOD, "request_method")       \
	X(SCHEME, "scheme")               \
	X(ARGUMENT, "arg_")               \
	X(FIELD, "http_")                 \
	X(COOKIE, "cookie_")

enum part_kind {
#define X(id, name) PART_##id,
	VARIABLES(X)
#undef X
	PART_UNKNOWN,
	PART_TEXT,
};

struct part {
	enum part_kind kind;
	struct slice text; /* of a variable: what follows its prefix */
};

static struct part identify(struct slice name)
{
	static const struct slice names[] = {
#define X(id, text) SLICE_INIT(text),
		VARIABLES(X)
#undef X
	};

	for (size_t i = 0; i < ARRAY_LENGTH(names); i++)
		if (slice_starts_with(name, names[i]) &&
		    slice_ends_with(names[i], SLICE("_")) == (name.length > names[i].length))
			return (struct part){ (enum part_kind)i,
					      slice_skip(name, names[i].length) };
	return (struct part){ PART_UNKNOWN, name };
}

static struct part take_part(struct slice *rest)
{
	struct slice text = slice_make(rest->data, 0);

	if (slice_starts_with(*rest, SLICE("${"))) {
		*rest = slice_skip(*rest, 2);
		return identify(slice_cut(rest, '}'));
	}
	if (rest->data[0] != '$') {
		while (text.length < rest->length && text.data[text.length] != '$')
			text.length++;
		*rest = slice_skip(*rest, text.length);
		return (struct part){ PART_TEXT, text };
	}
	text.length = 1;
	while (text.length < rest->length &&
	       (isalnum((unsigned char)text.data[text.length]) || text.data[text.length] == '_'))
		text.length++;
	*rest = slice_skip(*rest, text.length);
	return identify(slice_skip(text, 1));
}

bool secure_link_prepare(struct secure_link *link, struct error *error)
{
	bool has_secret = false;
	size_t count = 0;

	for (struct slice rest = link->expression; rest.length; count++) {
		struct part part = take_part(&rest);

#define X(id, name) " $" name
		if (part.kind == PART_UNKNOWN)
			return error_set(error, "$%.*s is not one of" VARIABLES(X),
					 SLICE_PRINT(part.text));
#undef X
		has_secret |= part.kind == PART_SECRET;
		link->binds_address |= part.kind == PART_ADDRESS;
		link->binds_fields |=
			part.kind == PART_COOKIE ||
			(part.kind == PART_FIELD && !slice_equal(part.text, SLICE("host")));
		link->expires |= part.kind == PART_EXPIRES ||
				 (part.kind == PART_ARGUMENT &&
				  slice_equal_nocase(part.text, link->expires_parameter));
	}
	if (count > MAX_PARTS)
		return error_set(error, "the expression has more than %d parts", MAX_PARTS);
	return has_secret ||
	       error_set(error,
			 "write $secret in the expression, and the secret under \"secrets\"");
}

/* nginx spells the dashes of a field's name as underscores. */
static struct slice field_value(const struct token_request *request, struct slice variable)
{
	char *name = arena_allocate(request->arena, variable.length);

	if (slice_equal(variable, SLICE("host")))
		return request->request->host;
	if (!name)
		return SLICE("");
	for (size_t i = 0; i < variable.length; i++)
		name[i] = (char)(variable.data[i] == '_' ? '-' : variable.data[i]);
	return http_fields_get_named(&request->request->fields, slice_make(name, variable.length));
}

static struct slice expand(const struct secure_link *link, const struct token_request *request,
			   struct part part, struct slice secret)
{
	char address[INET6_ADDRSTRLEN];

	switch (part.kind) {
	case PART_EXPIRES:
		return query_get(request->query, link->expires_parameter);
	case PART_URI:
		return request->path;
	case PART_SECRET:
		return secret;
	case PART_ADDRESS:
		return arena_copy(request->arena, ip_format(&request->client, address));
	case PART_HOST:
		return http_host_name(request->request->host);
	case PART_METHOD:
		return request->request->method;
	case PART_SCHEME:
		return request->secure ? SLICE("https") : SLICE("http");
	case PART_ARGUMENT:
		return query_get(request->query, part.text);
	case PART_FIELD:
		return field_value(request, part.text);
	case PART_COOKIE:
		return cookies_get(&request->request->fields, part.text);
	default:
		return part.text;
	}
}

static bool hash(const struct secure_link *link, const struct token_request *request,
		 struct slice secret, uint8_t digest[MD5_BYTES])
{
	struct slice parts[MAX_PARTS];
	size_t count = 0;

	for (struct slice rest = link->expression; rest.length;)
		parts[count++] = expand(link, request, take_part(&rest), secret);
	return crypto_md5(arena_join(request->arena, parts, count), digest) &&
	       !request->arena->overflowed;
}

enum token_result secure_link_check(const struct secure_link *link,
				    const struct token_request *request)
{
	struct slice text = query_get(request->query, link->hash_parameter), given;
	uint64_t expires_s = INT64_MAX;
	uint8_t digest[MD5_BYTES];

	if (!text.length)
		return TOKEN_MISSING;
	if (link->expires &&
	    (!slice_to_u64(query_get(request->query, link->expires_parameter), &expires_s) ||
	     !expires_s || expires_s > INT64_MAX))
		return TOKEN_INVALID;
	if (text.length > MAX_HASH_LENGTH || memchr(text.data, ',', text.length) ||
	    !base64url_decode(slice_cut(&text, '='), &given, request->arena))
		return TOKEN_INVALID;
	for (size_t i = 0; i < link->secrets.count; i++)
		if (hash(link, request, link->secrets.items[i], digest) &&
		    crypto_equal(given, slice_make(digest, sizeof(digest))))
			return (int64_t)expires_s < request->now_s ? TOKEN_EXPIRED : TOKEN_VALID;
	return TOKEN_INVALID;
}

struct slice secure_link_make(const struct secure_link *link, const struct token_request *request,
			      uint64_t expires_s)
{
	struct token_request dated = *request;
	struct slice target = request->request->target;
	struct arena *arena = request->arena;
	uint8_t digest[MD5_BYTES];

	if (link->expires)
		target = query_add(target, link->expires_parameter, arena_decimal(arena, expires_s),
				   arena);
	dated.query = query_of(target);
	if (!hash(link, &dated, link->secrets.items[0], digest))
		return SLICE("");
	return query_add(target, link->hash_parameter,
			 base64url_encode(slice_make(digest, sizeof(digest)), arena), arena);
}
