#include "origin/group.h"

#include <xxhash.h>

#include "base/log.h"
#include "origin/guests.h"
#include "origin/roots.h"

#define DEFAULT_CONNECT_TIMEOUT_MS 5000
#define DEFAULT_PROGRESS_TIMEOUT_MS 30000
#define DEFAULT_MAX_CONNECTIONS 1024
#define GROUP_ARENA_BYTES (4 * MIB)

/* What the figures call the hosts that redirects lead to. */
#define REDIRECTS_NAME "follow_redirects"

bool origin_url_parse(struct http_url *url, struct slice text, struct arena *arena)
{
	struct slice rest = text, scheme = slice_cut(&rest, '*');

	if (memchr(text.data, '?', text.length) || memchr(text.data, '#', text.length))
		return false;
	if (scheme.length == text.length || !(slice_equal_nocase(scheme, SLICE("http://")) ||
					      slice_equal_nocase(scheme, SLICE("https://"))))
		return http_url_parse(url, text, arena);
	if (!http_url_parse(url, ARENA_JOIN(arena, scheme, SLICE("x"), rest), arena) ||
	    !slice_equal(url->hostname, SLICE("x")))
		return false;
	url->hostname = SLICE("*");
	url->authority = ARENA_JOIN(arena, url->hostname, slice_skip(url->authority, 1));
	return !arena->overflowed;
}

static void init_origin(struct origin *origin, struct origin_group *group, const char *hostname,
			uint16_t port, const char *name_servers)
{
	origin->group = group;
	origin->sponsor = origin;
	resolver_name_init(&origin->name, hostname, port, name_servers);
	pthread_mutex_init(&origin->lock, NULL);
	list_init(&origin->pools);
	list_init(&origin->queue);
	list_init(&origin->guests);
}

static bool choose_host(struct origin *origin, const char *setting, struct error *error)
{
	struct arena *arena = &origin->group->arena;
	bool is_named = !origin->name.is_literal && strcmp(origin->name.hostname, "localhost") != 0;

	if (!setting)
		setting = is_named ? "origin" : "client";
	if (strcmp(setting, "client") == 0)
		return true;
	if (strcmp(setting, "origin") == 0) {
		origin->host = origin->authority;
		return true;
	}
	origin->host = arena_copy(arena, slice_from_string(setting));
	if (!origin->host.length || !http_host_normalise(&origin->host, arena))
		return error_set(error, "\"%s\" is not a valid Host; give a name, client or origin",
				 setting);
	return true;
}

static bool add_origin(struct origin_group *group, const char *text, const char *name_servers,
		       const struct origin_options *options, struct error *error)
{
	struct origin *origin = &group->origins[group->count];
	struct slice copy = arena_copy(&group->arena, slice_from_string(text));
	struct http_url url;

	if (!origin_url_parse(&url, copy, &group->arena))
		return error_set(error,
				 "origin \"%s\" is not valid; write http://HOST[:PORT][/PATH]"
				 " or https://HOST[:PORT][/PATH]",
				 text);
	if (url.secure && !group->tls && !group->peer)
		group->tls = origin_roots_take(options->ca_file, error);
	if (url.secure && !group->tls && !group->peer)
		return false;

	init_origin(origin, group, arena_copy(&group->arena, url.hostname).data, url.port,
		    name_servers);
	origin->url = copy.data;
	origin->weight = options->weights ? options->weights[group->count] : 1;
	origin->is_mirror = origin_url_is_mirror(&url);
	origin->authority = url.authority;
	origin->path_prefix = url.target;
	while (slice_ends_with(origin->path_prefix, SLICE("/")))
		origin->path_prefix.length--;
	if (url.secure)
		origin->tls = group->peer ? group->peer->tls : group->tls;
	group->count++;
	return choose_host(origin, options->host, error);
}

static bool add_redirects(struct origin_group *group, const char *name_servers,
			  const struct origin_options *options, struct error *error)
{
	struct origin_redirect_policy policy = options->redirects;
	struct arena *arena = &group->arena;
	struct origin_host_pattern *hosts =
		arena_allocate(arena, policy.host_count * sizeof(*hosts));
	struct origin_own_field *fields =
		arena_allocate(arena, (policy.own_field_count + 1) * sizeof(*fields));

	if (!hosts || !fields)
		return error_set(error, "out of memory");
	group->tls = group->tls ?: origin_roots_take(options->ca_file, error);
	if (!group->tls)
		return false;
	for (size_t i = 0; i < policy.host_count; i++) {
		hosts[i] = policy.hosts[i];
		hosts[i].name = arena_copy(arena, hosts[i].name);
	}
	for (size_t i = 0; i < policy.own_field_count; i++) {
		fields[i] = policy.own_fields[i];
		fields[i].name = arena_copy(arena, fields[i].name);
	}
	policy.tag_header = arena_copy(arena, policy.tag_header);
	policy.hosts = hosts;
	policy.own_fields = fields;
	group->redirects = policy;
	init_origin(&group->origins[group->count], group, "*", 0, name_servers);
	group->origins[group->count].url = REDIRECTS_NAME;
	return true;
}

static bool add_origins(struct origin_group *group, const struct origin_options *options,
			struct error *error)
{
	const char *name_servers = options->name_servers;

	if (!options->url_count)
		return error_set(error, "there is no origin; give at least one URL");
	if (options->balance != ORIGIN_IN_ORDER && options->url_count > ORIGIN_MAX_BALANCED)
		return error_set(error, "at most %d origins can share load", ORIGIN_MAX_BALANCED);
	if (name_servers && !resolver_check_servers(name_servers, error))
		return false;
	if (name_servers)
		name_servers = arena_copy(&group->arena, slice_from_string(name_servers)).data;
	for (size_t i = 0; i < options->url_count; i++)
		if (!add_origin(group, options->urls[i], name_servers, options, error))
			return false;
	if (options->redirects.host_count && !add_redirects(group, name_servers, options, error))
		return false;
	return !group->arena.overflowed || error_set(error, "out of memory");
}

struct origin_group *origin_group_create(const struct origin_options *options, struct error *error)
{
	size_t count = options->url_count + !!options->redirects.host_count;
	struct origin_group *group;
	struct arena arena;

	arena_init(&arena, GROUP_ARENA_BYTES);
	group = arena_allocate_zeroed(&arena, sizeof(*group) + count * sizeof(struct origin));
	if (!group) {
		error_format(error, "out of memory for %zu origins", options->url_count);
		return NULL;
	}
	refcount_init(&group->references);
	group->arena = arena;
	group->connect_timeout_ms = options->connect_timeout_ms ?: DEFAULT_CONNECT_TIMEOUT_MS;
	group->progress_timeout_ms = options->progress_timeout_ms ?: DEFAULT_PROGRESS_TIMEOUT_MS;
	group->max_connections = options->max_connections ?: DEFAULT_MAX_CONNECTIONS;
	group->balance = options->balance;
	group->rewrites_locations = !options->keeps_locations && !options->peer;
	group->sign = options->sign;
	group->context = options->context;
	group->peer = options->peer;
	if (add_origins(group, options, error))
		return group;
	origin_group_drop(group);
	return NULL;
}

bool origin_group_has_roots(const struct origin_group *group, const char *ca_file)
{
	struct error ignored;
	struct tls_client *current = group->tls ? origin_roots_take(ca_file, &ignored) : NULL;
	bool is_same = current == group->tls;

	origin_roots_give(current);
	return is_same;
}

void origin_group_drop(struct origin_group *group)
{
	if (!group || !refcount_drop(&group->references))
		return;
	for (size_t i = 0; i < origin_group_size(group); i++) {
		origin_guests_release(&group->origins[i]);
		resolver_name_release(&group->origins[i].name);
		pthread_mutex_destroy(&group->origins[i].lock);
	}
	origin_roots_give(group->tls);
	arena_release(&group->arena);
}

/* Clients can make up any number of guests. */
static bool may_log_change(const struct origin *origin)
{
	static _Atomic int64_t next_ms;

	return !origin_is_guest(origin) || log_is_due(&next_ms);
}

void origin_note_response(struct origin *origin, int64_t latency_us)
{
	size_t bucket = 0;

	while (bucket < ORIGIN_LATENCY_BUCKETS - 1 &&
	       (uint64_t)latency_us > origin_latency_bound_us(bucket))
		bucket++;
	origin->sponsor->latency_buckets[bucket]++;
	origin->sponsor->latency_sum_us += (uint64_t)latency_us;
	if (breaker_succeed(&origin->breaker) && may_log_change(origin))
		log_line("origin %s is up again", origin->url);
}

void origin_note_failure(struct origin *origin, enum origin_fault fault, const char *cause)
{
	const char *token = origin_fault_describe(fault).token;
	const struct origin_peer *peer = origin->group->peer;

	origin->sponsor->failures++;
	origin->last_fault = fault;
	origin->sponsor->last_fault = fault;
	if (peer) {
		peer->note_failure(peer->context, fault <= ORIGIN_FAULT_CERTIFICATE,
				   cause ?: token);
		return;
	}
	log_throttled("origin %s: %s%s%s", origin->url, token, cause ? ": " : "", cause ?: "");
}

/* Without the query, which any client can vary. */
static uint64_t subject_of(const struct http_request *sent)
{
	struct slice path = http_request_path(sent);

	return XXH3_64bits(path.data, path.length) | 1;
}

bool origin_note_slow_failure(struct origin *origin, enum origin_fault fault, const char *cause,
			      const struct http_request *sent)
{
	origin_note_failure(origin, fault, cause);
	return !origin->group->peer && breaker_doubt(&origin->breaker, subject_of(sent));
}

void origin_note_no_response(struct origin *origin, enum origin_fault fault, const char *cause,
			     const struct http_request *sent)
{
	uint64_t subject = sent ? subject_of(sent) : 0;

	origin_note_failure(origin, fault, cause);
	if (!origin->group->peer && breaker_fail(&origin->breaker, subject, loop_now_ms()) &&
	    may_log_change(origin))
		log_line("origin %s is down after %d failures in a row, the last %s", origin->url,
			 BREAKER_FAILURES, origin_fault_describe(fault).token);
}

size_t origin_group_size(const struct origin_group *group)
{
	return group->count + !!group->redirects.host_count;
}

const char *origin_group_url(const struct origin_group *group, size_t index)
{
	return group->origins[index].url;
}

void origin_group_stats(const struct origin_group *group, size_t index, struct origin_stats *stats)
{
	const struct origin *origin = &group->origins[index];
	bool is_unwell = origin->is_unwell;

	*stats = (struct origin_stats){
		.url = origin->url,
		.up = !is_unwell && !breaker_is_open(&origin->breaker),
		.last_failure = is_unwell ? "health_probe_failed"
					  : origin_fault_describe(origin->last_fault).token,
		.connections = origin->connections,
		.queued = origin->queued,
		.latency_sum_us = origin->latency_sum_us,
	};
#define X(member, name, help) stats->member = origin->member;
	ORIGIN_COUNTERS(X)
#undef X
	for (size_t i = 0; i < ORIGIN_LATENCY_BUCKETS; i++)
		stats->latency_buckets[i] = origin->latency_buckets[i];
}
