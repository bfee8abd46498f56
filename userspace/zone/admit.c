/* What a zone decides about a request before the cache sees it. */
#include "base/clock.h"
#include "http/url.h"
#include "zone/access/access.h"
#include "zone/access/limiter.h"
#include "zone/cors.h"
#include "zone/headers.h"
#include "zone/path.h"
#include "zone/purge_method.h"
#include "zone/query.h"
#include "zone/route/route.h"
#include "zone/s3.h"

#define HTTPS_PORT 443

struct admission {
	const struct zone *whole; /* the zone that has the host */
	const struct zone *zone; /* its route's, once that is known */
	struct http_request *request;
	struct slice original_target, spelt_target; /* the second without tokens */
	struct token_request seen;
	const struct zone *guard; /* of the route that has the path without its prefix; or NULL */
	struct token_request guarded; /* what that route's rules see */
	bool is_counted; /* against the client's rate */
	struct zone_answer *answer;
};

static enum zone_verdict reply(struct admission *admission, unsigned status, const char *detail,
			       const char *text)
{
	http_response_init(&admission->answer->response, status, admission->seen.arena);
	admission->answer->detail = detail;
	admission->answer->text = text;
	admission->answer->page = NULL;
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
	if (path.data != given.data || given.length + query.length != target->length)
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

/* An origin that does not resolve them would see another folder than the one that was checked. */
static bool has_dot_segment(struct slice path, struct arena *arena)
{
	for (struct slice rest = path_decode(path, arena); rest.length;) {
		struct slice segment = slice_cut(&rest, '/');

		if (slice_equal(segment, SLICE(".")) || slice_equal(segment, SLICE("..")))
			return true;
	}
	return false;
}

bool zone_shape_target(const struct zone *zone, struct slice *target, struct slice spelt,
		       struct arena *arena)
{
	struct slice rest = *target, path = slice_cut(&rest, '?');
	struct slice query =
		zone->s3 || zone->drop_query ? SLICE("") : slice_skip(*target, path.length);

	if (zone->raw_path) {
		path = path_escape_non_ascii(slice_cut(&spelt, '?'), arena);
		*target = ARENA_JOIN(arena, path, query);
		return !has_dot_segment(path, arena);
	}
	target->length = path.length + query.length;
	return true;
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

	admission->seen.now_s = admission->guarded.now_s = clock_wall_ms() / 1000;

	enum access_result result =
		access_check_tokens(admission->whole, &admission->seen, &used_authorization);

	if (result == ACCESS_GRANTED && admission->zone->route)
		result =
			access_check_tokens(admission->zone, &admission->seen, &used_authorization);
	if (result == ACCESS_GRANTED && admission->guard)
		result = access_check_tokens(admission->guard, &admission->guarded,
					     &used_authorization);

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
	const struct route *route = admission->zone->route;
	struct http_request *request = admission->request;

	if (!http_request_is_read(request) || request->content_length || request->upgrade.length) {
		reply(admission, 405, "read-only", "objects here can only be read");
		return with_field(admission, "Allow", SLICE("GET, HEAD"));
	}
	if (slice_ends_with(
		    route ? route_strip_prefix(route, request->target, admission->seen.arena)
			  : request->target,
		    SLICE("/")))
		return reply(admission, 403, "no-listing", "directories are not listed");
	return ZONE_SERVE;
}

static enum zone_verdict respond(struct admission *admission, const struct route_response *response)
{
	struct arena *arena = admission->seen.arena;

	reply(admission, response->status, "route", NULL);
	if (response->page.body.data || response->status < 300)
		admission->answer->page = &response->page;
	if (!response->redirect.pieces.count)
		return ZONE_ANSWER;

	struct slice location = template_expand(&response->redirect, admission->seen.variables);
	struct slice target = admission->request->target;

	if (!response->keep_path)
		return with_field(admission, "Location", location);
	/* With no host before it, a target such as //other.example would name one. */
	location.length -= slice_ends_with(location, SLICE("/"));
	while (!location.length && target.length > 1 && strchr("/\\", target.data[1]))
		target = ARENA_JOIN(arena, SLICE("/"), slice_skip(target, 2));
	return with_field(admission, "Location", ARENA_JOIN(arena, location, target));
}

static struct slice without_final_slash(const char *url)
{
	struct slice text = slice_from_string(url);

	return slice_make(text.data, text.length - slice_ends_with(text, SLICE("/")));
}

static bool shares_origin(const struct zone *a, const struct zone *b)
{
	for (size_t i = 0; i < a->origin.urls.count; i++)
		for (size_t j = 0; j < b->origin.urls.count; j++)
			if (slice_equal_nocase(without_final_slash(a->origin.urls.items[i]),
					       without_final_slash(b->origin.urls.items[j])))
				return true;
	return false;
}

/* A stripped prefix gives a file a second name, so the rules for its first must hold too. */
static void follow_prefix(struct admission *admission)
{
	const struct zone *zone = admission->zone;
	struct token_request *seen = &admission->seen;
	struct http_request stripped = *admission->request;

	stripped.target = route_strip_prefix(zone->route, stripped.target, seen->arena);

	struct slice path = path_decode(http_request_path(&stripped), seen->arena);
	const struct route *other = route_find(admission->whole, &stripped, seen->variables);

	if (shares_origin(zone, admission->whole))
		seen->origin_path = path;
	if (other && other->zone.access.count && !other->strip_prefix.length &&
	    shares_origin(zone, &other->zone)) {
		admission->guard = &other->zone;
		admission->guarded = *seen;
		admission->guarded.origin_path = path;
	}
}

static bool admits_address(struct admission *admission)
{
	const struct zone *whole = admission->whole, *zone = admission->zone;
	struct token_request *seen = &admission->seen;
	bool strips = zone->route && zone->route->strip_prefix.length;

	if (!whole->access.count && !zone->access.count && !strips)
		return true;
	seen->path = path_decode(http_request_path(admission->request), seen->arena);
	if (strips)
		follow_prefix(admission);
	return access_admits_address(whole, seen) &&
	       (!zone->route || access_admits_address(zone, seen)) &&
	       (!admission->guard || access_admits_address(admission->guard, &admission->guarded));
}

/* Cheap checks come before signatures, and a preflight, which has no credentials, before tokens. */
static enum zone_verdict decide(struct admission *admission)
{
	const struct zone *zone = admission->whole;
	struct http_request *request = admission->request;
	struct token_request *seen = &admission->seen;

	if (!normalise_target(zone, &request->target, seen->arena))
		return reply(admission, 400, "bad-path", "the path is malformed or ambiguous");
	if (purge_method_is_used(request))
		return cidr_list_has(&zone->purge_from, &seen->client)
			       ? ZONE_PURGE
			       : reply(admission, 403, "purge-denied",
				       "this address may not purge");

	const struct route *route = admission->answer->route =
		route_find(zone, request, seen->variables);

	if (route)
		zone = admission->zone = &route->zone;
	if (!admits_address(admission))
		return reply(admission, 403, "address-denied", "this address has no access");
	if (zone->limits.request_rate.count && admission->is_counted &&
	    check_rate(admission) != ZONE_SERVE)
		return ZONE_ANSWER;
	if (zone->https_redirect && !seen->secure)
		return redirect_to_https(admission);
	if (zone->cors && cors_is_preflight(request))
		return answer_preflight(admission);
	if (zone->has_tokens && check_tokens(admission) != ZONE_SERVE)
		return ZONE_ANSWER;
	if (route && route->response)
		return respond(admission, route->response);
	if (!zone_shape_target(zone, &request->target, admission->spelt_target, seen->arena))
		return reply(admission, 400, "bad-path", "a path here cannot have dot segments");
	return zone->s3 ? check_bucket_read(admission) : ZONE_SERVE;
}

/* `seen` has the client, the scheme, the variables and the arena. */
static enum zone_verdict admit(const struct zone *zone, struct http_request *request,
			       struct token_request seen, bool is_counted,
			       struct zone_answer *answer)
{
	struct admission admission = {
		.whole = zone,
		.zone = zone,
		.request = request,
		.original_target = request->target,
		.seen = seen,
		.is_counted = is_counted,
		.answer = answer,
	};

	answer->route = NULL;
	if (zone->has_tokens) {
		admission.seen.query = query_of(request->target);
		request->target = tokens_strip_target(zone, request->target,
						      &admission.seen.path_token, seen.arena);
	}
	admission.spelt_target = request->target;

	enum zone_verdict verdict = decide(&admission);

	if (zone->has_tokens)
		tokens_strip_fields(zone, &request->fields);
	if (verdict == ZONE_SERVE)
		headers_withhold(admission.zone, request, seen.variables);

	/* The checks may have seen less than the whole request. */
	if (seen.arena->overflowed)
		return reply(&admission, 503, "no-memory", "there is no room for this request");
	return verdict;
}

enum zone_verdict zone_admit(const struct zone *zone, struct http_exchange *exchange,
			     struct variables *variables, struct zone_answer *answer)
{
	struct token_request seen = { .request = &exchange->request,
				      .client = ip_from_address(exchange->client),
				      .variables = variables,
				      .secure = exchange->secure,
				      .arena = &exchange->arena };

	return admit(zone, &exchange->request, seen, true, answer);
}

enum zone_verdict zone_admit_ahead(const struct zone *zone, struct http_request *request,
				   struct variables *variables, struct zone_answer *answer)
{
	struct token_request seen = { .request = request,
				      .client = ip_from_address(variables->client),
				      .variables = variables,
				      .secure = variables->secure,
				      .arena = variables->arena };

	return admit(zone, request, seen, false, answer);
}
