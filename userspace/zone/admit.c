/* What a zone decides about a request before the cache sees it. */
#include "base/clock.h"
#include "http/url.h"
#include "zone/access/access.h"
#include "zone/access/limiter.h"
#include "zone/cors.h"
#include "zone/headers.h"
#include "zone/path.h"
#include "zone/query.h"
#include "zone/s3.h"

#define HTTPS_PORT 443

struct admission {
	const struct zone *zone;
	struct http_request *request;
	struct slice original_target;
	struct token_request seen;
	struct zone_answer *answer;
};

static enum zone_verdict reply(struct admission *admission, unsigned status, const char *detail,
			       const char *text)
{
	http_response_init(&admission->answer->response, status, admission->seen.arena);
	admission->answer->detail = detail;
	admission->answer->text = text;
	return ZONE_ANSWER;
}

/* Adds to what reply() has begun. */
static enum zone_verdict with_field(struct admission *admission, const char *name,
				    struct slice value)
{
	http_fields_add_named(&admission->answer->response.fields, slice_from_string(name), value);
	return ZONE_ANSWER;
}

static bool normalise_target(const struct zone *zone, struct slice *target, struct arena *arena)
{
	struct slice rest = *target, given = slice_cut(&rest, '?'), path = given;
	struct slice query = path_escape_non_ascii(slice_skip(*target, given.length), arena);

	if (!path_normalise(&path, zone->strict_paths, arena))
		return false;
	/* A parent with this zone would take it for a token, and serve an unchecked path. */
	if (zone->has_path_tokens && slice_starts_with(path, SLICE(TOKENS_PATH_PREFIX)))
		return false;
	if (zone->s3)
		*target = path;
	else if (path.data != given.data || given.length + query.length != target->length)
		*target = ARENA_JOIN(arena, path, query);
	return target->length > 0;
}

bool zone_clean_target(const struct zone *zone, struct slice *target, struct arena *arena)
{
	struct slice path_token;

	if (zone->has_tokens)
		*target = tokens_strip_target(zone, *target, &path_token, arena);
	return normalise_target(zone, target, arena);
}

static enum zone_verdict check_rate(struct admission *admission)
{
	int64_t wait_us =
		limiter_wait_us(admission->zone, &admission->seen.client, clock_monotonic_us());

	if (!wait_us)
		return ZONE_SERVE;
	reply(admission, 429, "rate-limited", "this address has sent too many requests");
	return with_field(
		admission, "Retry-After",
		arena_decimal(admission->seen.arena, (uint64_t)(wait_us + 999999) / 1000000));
}

static enum zone_verdict redirect_to_https(struct admission *admission)
{
	const struct http_request *request = admission->request;
	struct slice host = http_host_name(request->host), port = SLICE("");
	struct arena *arena = admission->seen.arena;

	if (!host.length || !slice_starts_with(admission->original_target, SLICE("/")))
		return reply(admission, 400, "https-only", "this site is served over HTTPS only");
	if (admission->zone->https_port != HTTPS_PORT)
		port = arena_printf(arena, ":%u", admission->zone->https_port);
	reply(admission, http_request_is_read(request) ? 301 : 308, "https-redirect",
	      "this site is served over HTTPS");
	return with_field(
		admission, "Location",
		ARENA_JOIN(arena, SLICE("https://"), host, port, admission->original_target));
}

static enum zone_verdict answer_preflight(struct admission *admission)
{
	if (cors_allows_preflight(admission->zone->cors, admission->request))
		return reply(admission, 204, "cors-preflight", NULL);
	return reply(admission, 403, "cors-refused", "this cross-origin request is not allowed");
}

static enum zone_verdict check_tokens(struct admission *admission)
{
	static const struct {
		unsigned status;
		const char *detail, *text;
	} refusals[] = {
		[ACCESS_LINK_MISSING] = { 403, "link-missing", "a signed link is needed" },
		[ACCESS_LINK_INVALID] = { 403, "link-invalid", "the link's signature is wrong" },
		[ACCESS_LINK_EXPIRED] = { 410, "link-expired", "the link has expired" },
		[ACCESS_JWT_MISSING] = { 401, "jwt-missing", "a token is needed" },
		[ACCESS_JWT_INVALID] = { 401, "jwt-invalid", "the token is not valid here" },
		[ACCESS_JWT_EXPIRED] = { 401, "jwt-expired", "the token has expired" },
	};
	bool used_authorization = false;

	admission->seen.now_s = clock_wall_ms() / 1000;

	enum access_result result =
		access_check_tokens(admission->zone, &admission->seen, &used_authorization);

	if (used_authorization)
		http_fields_remove(&admission->request->fields, HTTP_AUTHORIZATION);
	if (result == ACCESS_GRANTED)
		return ZONE_SERVE;
	reply(admission, refusals[result].status, refusals[result].detail, refusals[result].text);
	if (refusals[result].status != 401)
		return ZONE_ANSWER;
	return with_field(admission, "WWW-Authenticate",
			  result == ACCESS_JWT_MISSING ? SLICE("Bearer")
						       : SLICE("Bearer error=\"invalid_token\""));
}

static enum zone_verdict check_bucket_read(struct admission *admission)
{
	struct http_request *request = admission->request;

	if (!http_request_is_read(request) || request->content_length || request->upgrade.length) {
		reply(admission, 405, "read-only", "objects here can only be read");
		return with_field(admission, "Allow", SLICE("GET, HEAD"));
	}
	if (slice_ends_with(request->target, SLICE("/")))
		return reply(admission, 403, "no-listing", "directories are not listed");
	return ZONE_SERVE;
}

/* Cheap checks come before signatures, and a preflight, which has no credentials, before tokens. */
static enum zone_verdict decide(struct admission *admission)
{
	const struct zone *zone = admission->zone;
	struct http_request *request = admission->request;
	struct token_request *seen = &admission->seen;

	if (!normalise_target(zone, &request->target, seen->arena))
		return reply(admission, 400, "bad-path", "the path is malformed or ambiguous");
	if (http_request_is(request, "PURGE"))
		return cidr_list_has(&zone->purge_from, &seen->client)
			       ? ZONE_PURGE
			       : reply(admission, 403, "purge-denied",
				       "this address may not purge");
	if (zone->access.count)
		seen->path = path_decode(http_request_path(request), seen->arena);
	if (!access_admits_address(zone, seen))
		return reply(admission, 403, "address-denied", "this address has no access");
	if (zone->limits.request_rate.count && check_rate(admission) != ZONE_SERVE)
		return ZONE_ANSWER;
	if (zone->https_redirect && !seen->secure)
		return redirect_to_https(admission);
	if (zone->cors && cors_is_preflight(request))
		return answer_preflight(admission);
	if (zone->has_tokens && check_tokens(admission) != ZONE_SERVE)
		return ZONE_ANSWER;
	return zone->s3 ? check_bucket_read(admission) : ZONE_SERVE;
}

enum zone_verdict zone_admit(const struct zone *zone, struct http_exchange *exchange,
			     struct zone_answer *answer)
{
	struct http_request *request = &exchange->request;
	struct admission admission = {
		.zone = zone,
		.request = request,
		.original_target = request->target,
		.seen = { .request = request,
			  .client = ip_from_address(exchange->client),
			  .secure = exchange->secure,
			  .arena = &exchange->arena },
		.answer = answer,
	};

	if (zone->has_tokens) {
		admission.seen.query = query_of(request->target);
		request->target = tokens_strip_target(zone, request->target,
						      &admission.seen.path_token, &exchange->arena);
	}

	enum zone_verdict verdict = decide(&admission);

	if (zone->has_tokens)
		tokens_strip_fields(zone, &request->fields);
	if (verdict == ZONE_SERVE)
		headers_withhold(zone, request);

	/* The checks may have seen less than the whole request. */
	if (exchange->arena.overflowed)
		return reply(&admission, 503, "no-memory", "there is no room for this request");
	return verdict;
}
