#include "cache/rules/freshness.h"

#include "cache/rules/directives.h"
#include "cache/rules/media.h"
#include "cache/rules/syntax.h"
#include "cache/rules/validation.h"
#include "cache/rules/vary.h"
#include "http/url.h"

#define FORCED_LIFETIME_S 60
#define HEURISTIC_DIVISOR 10
#define HEURISTIC_MAX_S (INT64_C(24) * 60 * 60)

/* For what a live stream is about to change. */
#define LIVE_GUESS_S 1

#define EARLY_MIN_LIFETIME_S 10
#define EARLY_FINAL_ODDS 64 /* one hit in this many refreshes, at the moment of expiry */

static const struct {
	const char *token, *explanation;
} verdicts[] = {
#define X(id, token, explanation) { token, explanation },
	FRESHNESS_VERDICTS(X)
#undef X
};

const char *freshness_verdict_token(enum freshness_verdict verdict)
{
	return verdicts[verdict].token;
}

const char *freshness_verdict_explanation(enum freshness_verdict verdict)
{
	return verdicts[verdict].explanation;
}

enum status_class {
	STATUS_NEVER_STORED,
	STATUS_UNKNOWN,
	STATUS_UNDERSTOOD,
	STATUS_HEURISTIC, /* may be stored without being told to (RFC 9110, section 15.1) */
};

static enum status_class classify_status(unsigned status)
{
	switch (status) {
	case 200:
	case 203:
	case 204:
	case 206:
	case 300:
	case 301:
	case 308:
	case 404:
	case 405:
	case 410:
	case 414:
	case 501:
		return STATUS_HEURISTIC;
	/* These answer something that is not part of the key; RFC 6585 forbids the last four. */
	case 304:
	case 407:
	case 412:
	case 416:
	case 417:
	case 428:
	case 429:
	case 431:
	case 511:
		return STATUS_NEVER_STORED;
	case 201 ... 202:
	case 205:
	case 302 ... 303:
	case 307:
	case 400 ... 403:
	case 406:
	case 408 ... 409:
	case 411:
	case 413:
	case 415:
	case 421 ... 422:
	case 426:
	case 451:
	case 500:
	case 502 ... 505:
		return STATUS_UNDERSTOOD;
	default:
		return status >= 200 && status <= 599 ? STATUS_UNKNOWN : STATUS_NEVER_STORED;
	}
}

/* A response that is being judged. */
struct trial {
	const struct http_request *request;
	const struct http_response *response;
	const struct freshness_policy *policy;
	struct directives directives;
	enum status_class status_class;
	enum media_kind media;
	bool is_overridden;
	int64_t received_s, date_s;
};

static bool says(const struct trial *trial, enum directive directive)
{
	return directives_have(&trial->directives, directive);
}

static bool uses_expires(const struct trial *trial)
{
	return !trial->directives.targeted && !says(trial, DIRECTIVE_S_MAXAGE) &&
	       !says(trial, DIRECTIVE_MAX_AGE) &&
	       http_fields_has(&trial->response->fields, HTTP_EXPIRES);
}

static bool has_explicit_lifetime(const struct trial *trial)
{
	return says(trial, DIRECTIVE_S_MAXAGE) || says(trial, DIRECTIVE_MAX_AGE) ||
	       uses_expires(trial);
}

static bool names_own_target(const struct trial *trial)
{
	struct slice location = http_fields_get(&trial->response->fields, HTTP_CONTENT_LOCATION);
	struct http_url own = { .authority = trial->request->host,
				.target = trial->request->target },
			named;
	struct arena arena;

	arena_init(&arena, HTTP_ARENA_BYTES);

	bool same = location.length && http_url_resolve(&named, &own, location, &arena) &&
		    slice_equal(named.authority, own.authority) &&
		    slice_equal(named.target, own.target);

	arena_release(&arena);
	return same;
}

static bool method_allows_storing(const struct trial *trial)
{
	if (http_request_is(trial->request, "POST"))
		return trial->response->status == 200 && has_explicit_lifetime(trial) &&
		       names_own_target(trial);
	return http_request_is_read(trial->request);
}

/* These never end, and a client that came later would be replayed another's past. */
static bool is_event_stream(const struct http_fields *response)
{
	struct slice type = http_fields_get(response, HTTP_CONTENT_TYPE);

	return http_has_prefix(type, SLICE("text/event-stream")) ||
	       http_has_prefix(type, SLICE("multipart/x-mixed-replace"));
}

/* RFC 9111, section 3, but for the need of a lifetime. */
static bool is_forced(const struct trial *trial)
{
	unsigned status = trial->response->status;

	return trial->policy->is_forced && http_request_is_read(trial->request) &&
	       (status < 300 || status == 304);
}

static enum freshness_verdict find_objection(const struct trial *trial)
{
	bool must_understand = says(trial, DIRECTIVE_MUST_UNDERSTAND);
	struct freshness_demand demand;

	freshness_parse_demand(&trial->request->fields, &demand);
	if (!method_allows_storing(trial))
		return FRESHNESS_METHOD;
	if (trial->status_class == STATUS_NEVER_STORED ||
	    (must_understand && trial->status_class == STATUS_UNKNOWN))
		return FRESHNESS_STATUS;
	if (says(trial, DIRECTIVE_NO_STORE) && !must_understand && !is_forced(trial))
		return FRESHNESS_NO_STORE;
	if (says(trial, DIRECTIVE_PRIVATE) && !is_forced(trial))
		return FRESHNESS_PRIVATE;
	if (http_fields_has(&trial->response->fields, HTTP_SET_COOKIE))
		return FRESHNESS_SET_COOKIE;
	if (!vary_can_match(&trial->response->fields))
		return FRESHNESS_VARY_STAR;
	if (is_event_stream(&trial->response->fields))
		return FRESHNESS_EVENT_STREAM;
	if (demand.no_store)
		return FRESHNESS_REQUEST_NO_STORE;
	if (http_fields_has(&trial->request->fields, HTTP_AUTHORIZATION) &&
	    !says(trial, DIRECTIVE_PUBLIC) && !says(trial, DIRECTIVE_S_MAXAGE) &&
	    !says(trial, DIRECTIVE_MUST_REVALIDATE))
		return FRESHNESS_AUTHORIZATION;
	return FRESHNESS_STORABLE;
}

/* The origin has said nothing of a lifetime. */
static bool is_guessed(const struct trial *trial)
{
	return !has_explicit_lifetime(trial) && !says(trial, DIRECTIVE_NO_CACHE);
}

/* The response may be meant for the sender of this request alone. */
static bool may_be_personal(const struct trial *trial)
{
	const struct http_fields *request = &trial->request->fields;

	return http_fields_has(request, HTTP_COOKIE) ||
	       (http_fields_has(request, HTTP_AUTHORIZATION) && !says(trial, DIRECTIVE_PUBLIC));
}

static int64_t find_given_lifetime_s(const struct trial *trial)
{
	int64_t time_s;

	if (says(trial, DIRECTIVE_NO_CACHE))
		return 0;
	if (says(trial, DIRECTIVE_S_MAXAGE))
		return trial->directives.seconds[DIRECTIVE_S_MAXAGE];
	if (says(trial, DIRECTIVE_MAX_AGE))
		return trial->directives.seconds[DIRECTIVE_MAX_AGE];
	return validation_get_date(&trial->response->fields, HTTP_EXPIRES, trial->received_s,
				   &time_s)
		       ? time_s - trial->date_s
		       : 0;
}

/* Many sites mark a logged-in user's page only as one that must not be reused. */
static bool may_override(const struct trial *trial)
{
	if (trial->policy->ttl_override_s == FRESHNESS_NO_OVERRIDE)
		return false;
	if (!may_be_personal(trial) || is_forced(trial))
		return true;
	if (is_guessed(trial))
		return !http_fields_list_has(&trial->response->fields, HTTP_PRAGMA,
					     SLICE("no-cache"));
	return find_given_lifetime_s(trial) > 0;
}

/* A segment is new when it is most wanted. But a file that is read in ranges may be growing. */
static int64_t least_segment_s(const struct trial *trial)
{
	struct slice range = http_fields_get(&trial->request->fields, HTTP_RANGE);

	if (range.length && !slice_equal(range, SLICE("bytes=0-")))
		return 0;
	if (trial->policy->live_segment_s)
		return trial->policy->live_segment_s;
	return http_fields_has(&trial->response->fields, HTTP_LAST_MODIFIED) ? LIVE_GUESS_S : 0;
}

static int64_t guess_lifetime_s(const struct trial *trial)
{
	const struct freshness_policy *policy = trial->policy;
	unsigned status = trial->response->status;
	bool is_missing = status == 404 || status == 410, is_found = status == 200 || status == 206;
	int64_t guess_s = 0, modified_s;

	if (may_be_personal(trial))
		return 0;
	if (is_missing && policy->negative_ttl_s > 0)
		guess_s = policy->negative_ttl_s;
	else if (validation_get_date(&trial->response->fields, HTTP_LAST_MODIFIED,
				     trial->received_s, &modified_s))
		guess_s = MIN((trial->date_s - modified_s) / HEURISTIC_DIVISOR, HEURISTIC_MAX_S);
	if (is_found && trial->media == MEDIA_MANIFEST)
		return LIVE_GUESS_S;
	if (is_found)
		return trial->media == MEDIA_SEGMENT ? MAX(guess_s, least_segment_s(trial))
						     : guess_s;
	return trial->media || (is_missing && policy->live_segment_s) ? MIN(guess_s, LIVE_GUESS_S)
								      : guess_s;
}

static int64_t find_lifetime_s(const struct trial *trial)
{
	if (trial->is_overridden)
		return trial->policy->ttl_override_s;

	int64_t lifetime_s =
		is_guessed(trial) ? guess_lifetime_s(trial) : find_given_lifetime_s(trial);

	return lifetime_s <= 0 && is_forced(trial) ? FORCED_LIFETIME_S : lifetime_s;
}

/* RFC 9111, sections 4.2.3 and 5.1. */
static int64_t find_birth_ms(const struct trial *trial, int64_t sent_ms, int64_t received_ms)
{
	struct syntax_list list = syntax_list_start(&trial->response->fields, HTTP_AGE);
	struct slice first;
	uint32_t age_s = 0;

	if (syntax_list_next(&list, &first))
		directives_parse_seconds(first, &age_s);

	/*
	 * Date is rounded down, which must not eat a lifetime of a second or two. Expires is a
	 * point on the same clock, so there the rounding cancels out.
	 */
	int64_t dated_ms = trial->date_s * 1000 + (uses_expires(trial) ? 0 : 999);
	int64_t aged_ms = MIN(sent_ms, received_ms) - (int64_t)age_s * 1000;

	if (trial->is_overridden)
		return trial->policy->from_peer ? aged_ms : received_ms;
	/* Nor may an origin's slow clock eat the short guesses for a live stream. */
	return trial->media && is_guessed(trial) ? aged_ms : MIN(dated_ms, aged_ms);
}

static uint32_t clamp_seconds(int64_t seconds)
{
	return (uint32_t)MIN(MAX(seconds, 0), DIRECTIVES_MAX_SECONDS);
}

/* Sets the windows that the origin granted itself, and says whether the default may follow. */
static bool allow_stale_use(const struct trial *trial, struct freshness *freshness)
{
	bool forbidden =
		says(trial, DIRECTIVE_MUST_REVALIDATE) || says(trial, DIRECTIVE_PROXY_REVALIDATE) ||
		(says(trial, DIRECTIVE_NO_CACHE) && !trial->is_overridden && !is_forced(trial));

	/* s-maxage implies proxy-revalidate, but beside stale-* the origin's wish is plain. */
	freshness->must_revalidate =
		forbidden || says(trial, DIRECTIVE_S_MAXAGE) || !freshness->lifetime_s;
	if (forbidden)
		return false;
	freshness->while_revalidate_s = trial->directives.seconds[DIRECTIVE_STALE_WHILE_REVALIDATE];
	freshness->if_error_s = trial->directives.seconds[DIRECTIVE_STALE_IF_ERROR];
	if (freshness->lifetime_s && !says(trial, DIRECTIVE_STALE_WHILE_REVALIDATE))
		freshness->while_revalidate_s = clamp_seconds(trial->policy->while_revalidate_s);
	if (freshness->lifetime_s && !says(trial, DIRECTIVE_STALE_IF_ERROR))
		freshness->if_error_s = clamp_seconds(trial->policy->if_error_s);
	freshness->if_unreachable_s = freshness->if_error_s;
	return !freshness->must_revalidate && !says(trial, DIRECTIVE_STALE_IF_ERROR);
}

/*
 * An origin may confirm one user's copy to another if all it compares is a date, or if its tags
 * were never meant for a cache. So that is risked only on a tag and the origin's own directives.
 */
static enum freshness_verdict judge_without_lifetime(const struct trial *trial,
						     const struct freshness *freshness)
{
	const struct http_fields *fields = &trial->response->fields;

	if (http_fields_has(&trial->request->fields, HTTP_COOKIE) &&
	    !says(trial, DIRECTIVE_PUBLIC) &&
	    (is_guessed(trial) ||
	     !(http_fields_has(fields, HTTP_ETAG) || freshness->while_revalidate_s)))
		return FRESHNESS_COOKIE;
	if (freshness->while_revalidate_s || freshness->if_error_s ||
	    validation_has_validator(fields))
		return FRESHNESS_STORABLE;
	return FRESHNESS_NO_LIFETIME;
}

enum freshness_verdict freshness_judge(const struct http_request *request,
				       const struct http_response *response,
				       const struct freshness_policy *policy, int64_t sent_ms,
				       int64_t received_ms, struct freshness *freshness)
{
	struct trial trial = {
		.request = request,
		.response = response,
		.policy = policy,
		.status_class = classify_status(response->status),
		.media = media_classify(request->target, &response->fields),
		.received_s = received_ms / 1000,
	};

	directives_select(&response->fields, &trial.directives);
	if (!validation_get_date(&response->fields, HTTP_DATE, trial.received_s, &trial.date_s))
		trial.date_s = trial.received_s;

	enum freshness_verdict verdict = find_objection(&trial);

	if (verdict != FRESHNESS_STORABLE)
		return verdict;
	trial.is_overridden = may_override(&trial);
	if (trial.status_class != STATUS_HEURISTIC && !says(&trial, DIRECTIVE_PUBLIC) &&
	    !has_explicit_lifetime(&trial) && !trial.is_overridden)
		return FRESHNESS_STATUS;

	*freshness = (struct freshness){
		.born_ms = find_birth_ms(&trial, sent_ms, received_ms),
		.lifetime_s = clamp_seconds(find_lifetime_s(&trial)),
		.immutable = says(&trial, DIRECTIVE_IMMUTABLE),
	};
	if (allow_stale_use(&trial, freshness))
		freshness->if_unreachable_s =
			clamp_seconds(MAX(policy->grace_s, freshness->if_error_s));
	return freshness->lifetime_s ? FRESHNESS_STORABLE
				     : judge_without_lifetime(&trial, freshness);
}

bool freshness_is_explicit(const struct http_fields *response)
{
	struct trial trial = { .response = &(struct http_response){ .fields = *response } };

	directives_select(response, &trial.directives);
	return !is_guessed(&trial);
}

void freshness_parse_demand(const struct http_fields *request, struct freshness_demand *demand)
{
	struct directives directives;

	if (!http_fields_has(request, HTTP_CACHE_CONTROL)) {
		*demand = (struct freshness_demand){
			.no_cache = http_fields_has(request, HTTP_PRAGMA) &&
				    http_fields_list_has(request, HTTP_PRAGMA, SLICE("no-cache")),
		};
		return;
	}
	directives_parse(request, &directives);
	*demand = (struct freshness_demand){
		.no_cache = directives_have(&directives, DIRECTIVE_NO_CACHE),
		.no_store = directives_have(&directives, DIRECTIVE_NO_STORE),
		.no_transform = directives_have(&directives, DIRECTIVE_NO_TRANSFORM),
		.only_if_cached = directives_have(&directives, DIRECTIVE_ONLY_IF_CACHED),
		.has_max_age = directives_have(&directives, DIRECTIVE_MAX_AGE),
		.has_max_stale = directives_have(&directives, DIRECTIVE_MAX_STALE),
		.has_if_error = directives_have(&directives, DIRECTIVE_STALE_IF_ERROR),
		.max_age_s = directives.seconds[DIRECTIVE_MAX_AGE],
		.max_stale_s = directives.seconds[DIRECTIVE_MAX_STALE],
		.min_fresh_s = directives.seconds[DIRECTIVE_MIN_FRESH],
		.if_error_s = directives.seconds[DIRECTIVE_STALE_IF_ERROR],
	};
}

static int64_t age_ms(const struct freshness *freshness, int64_t now_ms)
{
	return MAX(now_ms - freshness->born_ms, 0);
}

/* Negative while it is fresh. */
static int64_t staleness_ms(const struct freshness *freshness, int64_t now_ms)
{
	return age_ms(freshness, now_ms) - (int64_t)freshness->lifetime_s * 1000;
}

static bool is_within(int64_t elapsed_ms, uint32_t window_s)
{
	return elapsed_ms < (int64_t)window_s * 1000;
}

enum freshness_use freshness_decide(const struct freshness *freshness,
				    const struct freshness_demand *demand, int64_t now_ms)
{
	int64_t stale_ms = staleness_ms(freshness, now_ms);
	bool too_old =
		demand->has_max_age && !is_within(age_ms(freshness, now_ms), demand->max_age_s);

	/* A reload sends max-age=0, which is what immutable is there to absorb (RFC 8246). */
	if (stale_ms < 0)
		return demand->no_cache || (too_old && !freshness->immutable) ||
				       is_within(-stale_ms, demand->min_fresh_s)
			       ? FRESHNESS_VALIDATE_DEMANDED
			       : FRESHNESS_USE_FRESH;
	if (demand->no_cache || too_old || demand->min_fresh_s)
		return FRESHNESS_VALIDATE_STALE;

	uint32_t window_s = freshness->while_revalidate_s;

	if (demand->has_max_stale)
		window_s = freshness->must_revalidate ? MIN(window_s, demand->max_stale_s)
						      : demand->max_stale_s;
	else if (demand->has_max_age)
		window_s = 0;
	return is_within(stale_ms, window_s) ? FRESHNESS_USE_STALE : FRESHNESS_VALIDATE_STALE;
}

bool freshness_covers_failure(const struct freshness *freshness,
			      const struct freshness_demand *demand, unsigned status,
			      int64_t now_ms)
{
	/* Behind a balancer, a dead origin looks like a 502, 503 or 504. */
	uint32_t window_s = status == 500 ? freshness->if_error_s : freshness->if_unreachable_s;

	if (status && status != 500 && (status < 502 || status > 504))
		return false;
	if (demand->no_cache && !demand->has_if_error)
		return false;
	if (!freshness->must_revalidate)
		window_s = MAX(window_s, demand->if_error_s);
	return is_within(staleness_ms(freshness, now_ms), window_s);
}

bool freshness_refresh_early(const struct freshness *freshness, int64_t now_ms, uint32_t random)
{
	int64_t window_ms = (int64_t)freshness->lifetime_s * 1000 / 10;
	int64_t elapsed_ms = window_ms + staleness_ms(freshness, now_ms);

	if (freshness->lifetime_s < EARLY_MIN_LIFETIME_S || elapsed_ms <= 0 ||
	    elapsed_ms >= window_ms)
		return false;

	/* The odds rise evenly from nothing, which spreads objects of one age over the window. */
	return (double)random * EARLY_FINAL_ODDS * (double)window_ms <
	       (double)UINT32_MAX * (double)elapsed_ms;
}

int64_t freshness_age_s(const struct freshness *freshness, int64_t now_ms)
{
	return MIN(age_ms(freshness, now_ms) / 1000, DIRECTIVES_MAX_SECONDS);
}

int64_t freshness_ttl_s(const struct freshness *freshness, int64_t now_ms)
{
	int64_t ttl_s = freshness->lifetime_s - freshness_age_s(freshness, now_ms);

	return ttl_s ? ttl_s : -1;
}
