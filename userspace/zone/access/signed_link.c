#include "zone/access/signed_link.h"

#include "http/url.h"
#include "zone/crypto.h"
#include "zone/query.h"

/* What one signature grants. */
struct grant {
	struct slice kind, expires, query, path;
};

/* Empty on failure. No line of the message can hold a line break. */
static struct slice sign(const struct signed_link *link, const struct token_request *request,
			 const struct grant *grant, struct slice secret)
{
	char text[INET6_ADDRSTRLEN];
	struct slice client = link->bind_address ? ip_format(&request->client, text) : SLICE("");
	struct slice line = SLICE("\n");
	struct slice message = ARENA_JOIN(request->arena, grant->kind, line, grant->expires, line,
					  http_host_name(request->request->host), line, grant->path,
					  line, grant->query, line, client);
	uint8_t digest[SHA256_BYTES];

	if (!message.length || !crypto_hmac_sha256(secret, message, digest))
		return SLICE("");
	return base64url_encode(slice_make(digest, sizeof(digest)), request->arena);
}

static struct grant file_grant(const struct token_request *request, struct slice expires)
{
	return (struct grant){ SLICE("ringside-file-1"), expires,
			       query_of(request->request->target), request->path };
}

/* For the first `depth` directories of the path; its `path` is empty if there are fewer. */
static struct grant directory_grant(const struct token_request *request, struct slice expires,
				    uint64_t depth)
{
	struct grant grant = { .kind = SLICE("ringside-directory-1"), .expires = expires };

	for (size_t i = 0; !grant.path.length && i < request->path.length; i++)
		if (request->path.data[i] == '/' && depth-- == 0)
			grant.path = slice_make(request->path.data, i + 1);
	return grant;
}

static enum token_result verify(const struct signed_link *link, const struct token_request *request,
				const struct grant *grant, struct slice signature)
{
	uint64_t expires_s;

	if (!grant->path.length || !signature.length || !slice_to_u64(grant->expires, &expires_s))
		return TOKEN_INVALID;
	for (size_t i = 0; i < link->secrets.count; i++)
		if (crypto_equal(sign(link, request, grant, link->secrets.items[i]), signature))
			return expires_s < (uint64_t)request->now_s ? TOKEN_EXPIRED : TOKEN_VALID;
	return TOKEN_INVALID;
}

static enum token_result check_file(const struct signed_link *link,
				    const struct token_request *request)
{
	struct slice token = query_get(request->query, link->parameter);

	if (!token.length)
		return TOKEN_MISSING;

	struct grant grant = file_grant(request, slice_cut(&token, '.'));

	return verify(link, request, &grant, token);
}

static enum token_result check_directory(const struct signed_link *link,
					 const struct token_request *request)
{
	struct slice token = request->path_token, expires = slice_cut(&token, '.');
	uint64_t depth;

	if (!request->path_token.length)
		return TOKEN_MISSING;
	if (!slice_to_u64(slice_cut(&token, '.'), &depth))
		return TOKEN_INVALID;

	struct grant grant = directory_grant(request, expires, depth);

	return verify(link, request, &grant, token);
}

enum token_result signed_link_check(const struct signed_link *link,
				    const struct token_request *request)
{
	enum token_result directory = check_directory(link, request);
	enum token_result file = directory == TOKEN_VALID ? directory : check_file(link, request);

	return MAX(directory, file);
}

struct slice signed_link_make(const struct signed_link *link, const struct token_request *request,
			      uint64_t expires_s, bool directory)
{
	struct arena *arena = request->arena;
	struct slice expires = arena_decimal(arena, expires_s), target = request->request->target;
	uint64_t depth = 0;

	for (size_t i = 1; i < request->path.length; i++)
		depth += request->path.data[i] == '/';

	struct grant grant =
		directory ? directory_grant(request, expires, depth) : file_grant(request, expires);
	struct slice signature = sign(link, request, &grant, link->secrets.items[0]);

	if (!signature.length)
		return signature;
	if (directory)
		return ARENA_JOIN(arena, SLICE(TOKENS_PATH_PREFIX), expires, SLICE("."),
				  arena_decimal(arena, depth), SLICE("."), signature, target);
	return query_add(target, link->parameter, ARENA_JOIN(arena, expires, SLICE("."), signature),
			 arena);
}
