#include <ctype.h>

#include "config/values.h"
#include "zone/access/access.h"
#include "zone/cors.h"
#include "zone/headers.h"
#include "zone/s3.h"
#include "zone/settings.h"

#include "zone/key.h"
#include "zone/review/review.h"
#include "zone/route/route.h"
#include "zone/route/settings.h"

#define MAX_NAME_LENGTH 64
#define MAX_HOST_LENGTH 253
#define MAX_RATE 1000000
#define MAX_RATE_PERIOD_MS (3600 * 1000LL)

static bool read_host(struct reader *reader, const struct document_node *node, void *value)
{
	struct slice *host = value;

	if (!schema_read(reader, &text_value, node, host))
		return false;

	bool is_wildcard = slice_starts_with(*host, SLICE("*."));
	struct slice name = slice_skip(*host, is_wildcard ? 2 : 0);
	const char *given = node->text.data;

	if (slice_equal(*host, SLICE("*")))
		return true;
	if (*given == '.')
		return reader_fail(reader, node, "write [%.255s, \"*%.255s\"]", given + 1, given);
	if (name.length > MAX_HOST_LENGTH || strstr(given, "..") ||
	    !(value_is_word(name, "-._") || (*given == '[' && slice_ends_with(name, SLICE("]")))) ||
	    !http_host_normalise(&name, reader->arena))
		return reader_fail(
			reader, node,
			"\"%.255s\" is not a host such as example.com or *.example.com, "
			"without scheme or port, and in its xn-- form if it is not ASCII",
			given);
	*host = ARENA_JOIN(reader->arena, slice_make("*.", is_wildcard ? 2 : 0),
			   http_host_name(name));
	return true;
}

static const struct value_type host_value = VALUE(struct slice, read_host);

static const struct key s3_keys[] = {
	KEY(s3_bucket, "bucket", name, token_value, "the bucket's name", .flags = KEY_REQUIRED),
	KEY(s3_bucket, "region", region, token_value, "its region", .fallback = "us-east-1"),
	KEY(s3_bucket, "access_key", access_key, secret_value, "the key's identifier",
	    .flags = KEY_REQUIRED),
	KEY(s3_bucket, "secret_key", secret_key, secret_value, "the key", .flags = KEY_REQUIRED),
	KEY(s3_bucket, "session_token", session_token, secret_value, "for temporary credentials"),
	{ 0 },
};

static const struct value_type s3_section = SECTION(s3_bucket, s3_keys);

static const struct value_type query_rule_value = CHOICE(zone_query_rule, "all", "none");

static bool read_key_name(struct reader *reader, const struct document_node *node, void *value)
{
	*(struct slice *)value = key_fold_name(node->text, reader->arena);
	return value_check_token(reader, node, node->text);
}

static const struct value_type key_name_value = VALUE(struct slice, read_key_name);

static const struct key key_rule_keys[] = {
	KEY(zone_key_rule, "query", query, query_rule_value, "whether the query is in the key",
	    .fallback = "all"),
	KEY(zone_key_rule, "parameters", parameters, text_value, "the only parameters in the key",
	    .flags = KEY_FILTER),
	KEY(zone_key_rule, "sort", sort, switch_value, "whether their order is ignored",
	    .fallback = "false"),
	KEY(zone_key_rule, "ignore", ignore, text_value, "parameters that are not in the key",
	    .flags = KEY_LIST),
	KEY(zone_key_rule, "cookies", cookies, key_name_value, "cookies that are in the key",
	    .flags = KEY_LIST),
	KEY(zone_key_rule, "headers", headers, key_name_value, "fields that are in the key",
	    .flags = KEY_LIST),
	KEY(zone_key_rule, "host", has_host, switch_value, "whether the host is in the key",
	    .fallback = "true"),
	KEY(zone_key_rule, "scheme", has_scheme, switch_value, "whether the scheme is in the key",
	    .fallback = "true"),
	{ 0 },
};

static bool finish_key_rule(struct reader *reader, const struct document_node *node, void *value)
{
	const struct zone_key_rule *rule = value;

	for (size_t i = 0; i < rule->parameters.count; i++)
		if (strpbrk(rule->parameters.items[i].data, ",&=* "))
			return reader_fail(
				reader, node,
				"\"%.64s\" is not a parameter's name; write several as [a, b]",
				rule->parameters.items[i].data);
	for (size_t i = 0; i < rule->ignore.count; i++)
		if (strpbrk(rule->ignore.items[i].data, ",&= "))
			return reader_fail(
				reader, node,
				"\"%.64s\" is not a pattern for a name; write several as [a, b]",
				rule->ignore.items[i].data);
	return !rule->parameters.count || !document_find(node, "query") ||
	       reader_fail(reader, node, "give either \"query\" or \"parameters\"");
}

static const struct value_type key_rule_section =
	SECTION(zone_key_rule, key_rule_keys, .finish = finish_key_rule);

static bool read_status(struct reader *reader, const struct document_node *node, void *value)
{
	struct status_range *range = value;
	struct slice text = node->text;
	bool is_class = text.length == 3 && slice_equal_nocase(slice_skip(text, 1), SLICE("xx"));
	uint64_t status = 0;

	if (slice_to_u64(slice_make(text.data, is_class ? 1 : text.length), &status) && is_class)
		status *= 100;
	if (status < 200 || status > 599)
		return reader_fail(reader, node, "\"%.64s\" is not a status such as 404 or 4xx",
				   text.data);
	*range = (struct status_range){ (unsigned)status, (unsigned)status + (is_class ? 99 : 0) };
	return true;
}

const struct value_type status_value = VALUE(struct status_range, read_status);

static const struct key ttl_keys[] = {
	KEY(ttl_rule, "paths", paths, pattern_value, "the paths that it is for",
	    .flags = KEY_FILTER),
	KEY(ttl_rule, "status", statuses, status_value, "the statuses that it is for",
	    .flags = KEY_FILTER, .fallback = "200"),
	KEY(ttl_rule, "ttl", ttl_ms, duration_value, "the lifetime", .flags = KEY_REQUIRED),
	{ 0 },
};

static const struct value_type ttl_section = SECTION(ttl_rule, ttl_keys, .main_key = "ttl");

static const struct key stale_keys[] = {
	KEY(zone_stale, "while_revalidate", while_revalidate_ms, duration_value,
	    "how long stale content is served while it is being refreshed"),
	KEY(zone_stale, "if_error", if_error_ms, duration_value,
	    "how long it may stand in for a failing origin"),
	{ 0 },
};

static const struct value_type stale_section = SECTION(zone_stale, stale_keys);

static const struct key error_page_keys[] = {
	KEY(error_page, "status", statuses, status_value, "the statuses that it is for",
	    .flags = KEY_LIST | KEY_REQUIRED),
	KEY(error_page, "body", page.body, content_value, "the page", .flags = KEY_REQUIRED),
	KEY(error_page, "type", page.type, text_value, "its Content-Type",
	    .fallback = "text/html; charset=utf-8"),
	{ 0 },
};

static bool finish_error_page(struct reader *reader, const struct document_node *node, void *value)
{
	const struct error_page *page = value;

	for (size_t i = 0; i < page->statuses.count; i++)
		if (page->statuses.items[i].first < 400)
			return reader_fail(reader, node, "an error has a status of 400 or more");
	return true;
}

static const struct value_type error_page_section =
	SECTION(error_page, error_page_keys, .finish = finish_error_page);

static bool check_field_name(struct reader *reader, const struct document_node *node,
			     struct slice name)
{
	if (slice_equal_nocase(name, SLICE("Host")))
		return reader_fail(reader, node, "choose the Host with \"host\" under \"origin\"");
	if (!headers_may_change(name))
		return reader_fail(reader, node, "%s cannot be changed by a rule", name.data);
	return value_check_token(reader, node, name);
}

static bool read_field_name(struct reader *reader, const struct document_node *node, void *value)
{
	if (strchr(node->text.data, '*'))
		return reader_fail(reader, node, "name each field; * is not a wildcard here");
	return check_field_name(reader, node, node->text) &&
	       schema_read(reader, &text_value, node, value);
}

static bool read_field(struct reader *reader, const struct document_node *node, void *value)
{
	struct header_rule *rule = value;

	rule->id = http_field_identify(rule->name);
	return check_field_name(reader, node, rule->name) &&
	       schema_read(reader, &template_value, node, &rule->value);
}

static const struct value_type field_name_value = VALUE(struct slice, read_field_name);

static const struct value_type field_value =
	VALUE(struct header_rule, read_field, .takes_any_node = true);

static const struct key header_keys[] = {
	KEY(zone_header_rules, "remove", remove, field_name_value, "fields to remove",
	    .flags = KEY_LIST),
	KEY(zone_header_rules, "set", set, field_value, "fields to replace", .flags = KEY_NAMED),
	KEY(zone_header_rules, "add", add, field_value, "fields to add", .flags = KEY_NAMED),
	{ 0 },
};

static bool finish_headers(struct reader *reader, const struct document_node *node, void *value)
{
	struct zone_header_rules *rules = value;

	for (size_t i = 0; i < rules->set.count; i++)
		rules->variables |= rules->set.items[i].value.variables;
	for (size_t i = 0; i < rules->add.count; i++)
		rules->variables |= rules->add.items[i].value.variables;
	return !(rules->variables & 1U << VARIABLE_OUTCOME) ||
	       strcmp(reader->key->name, "request_headers") != 0 ||
	       reader_fail(reader, node, "only a response has an outcome");
}

static const struct value_type header_section =
	SECTION(zone_header_rules, header_keys, .finish = finish_headers);

/* A star anywhere else would let in look-alike domains. */
static bool read_web_origin(struct reader *reader, const struct document_node *node, void *value)
{
	struct document_node origin = *node;

	if (slice_ends_with(origin.text, SLICE("/")))
		origin.text.length--;

	struct slice host = origin.text, scheme = slice_cut(&host, ':');
	size_t start = slice_starts_with(host, SLICE("//*.")) ? 4 : 2;

	if (!slice_equal(origin.text, SLICE("*")) &&
	    !(value_is_word(scheme, "+-.") && slice_starts_with(host, SLICE("//")) &&
	      value_is_word(slice_skip(host, start), "-._:[]")))
		return reader_fail(
			reader, node,
			"\"%.255s\" is not *, https://example.com or https://*.example.com",
			node->text.data);
	return schema_read(reader, &text_value, &origin, value);
}

static const struct value_type web_origin_value = VALUE(struct slice, read_web_origin);

static const struct key cors_keys[] = {
	KEY(cors, "origins", origins, web_origin_value, "the sites that may read responses",
	    .flags = KEY_LIST | KEY_REQUIRED),
	KEY(cors, "methods", methods, token_value, "the methods that they may use",
	    .flags = KEY_FILTER),
	KEY(cors, "headers", headers, token_value, "the fields that they may send",
	    .flags = KEY_LIST),
	KEY(cors, "expose", expose, token_value, "the fields that they may read",
	    .flags = KEY_LIST),
	KEY(cors, "credentials", credentials, switch_value, "whether they may send cookies",
	    .fallback = "false"),
	KEY(cors, "max_age", max_age_ms, duration_value, "how long a preflight's answer holds",
	    .fallback = "1h"),
	{ 0 },
};

static bool finish_cors(struct reader *reader, const struct document_node *node, void *value)
{
	static struct slice reading[] = { SLICE_INIT("GET"), SLICE_INIT("HEAD") };
	struct cors *cors = value;

	/* Browsers compare methods exactly. The text is this configuration's own copy. */
	for (size_t i = 0; i < cors->methods.count; i++)
		for (char *c = (char *)cors->methods.items[i].data; *c; c++)
			*c = (char)toupper((unsigned char)*c);
	if (!cors->methods.count)
		cors->methods = (struct slice_list){ reading, ARRAY_LENGTH(reading) };
	return !cors->credentials || !cors_has_any(&cors->origins) ||
	       reader_fail(reader, node, "with credentials, list the origins instead of \"*\"");
}

static const struct value_type cors_section =
	SECTION(cors, cors_keys, .main_key = "origins", .finish = finish_cors);

static const struct key cookie_keys[] = {
	KEY(zone_cookies, "strip_request", strip_request, switch_value, "whether Cookie is removed",
	    .fallback = "false"),
	KEY(zone_cookies, "strip_response", strip_response, switch_value,
	    "whether Set-Cookie is removed", .fallback = "false"),
	KEY(zone_cookies, "strip_public", strip_public, switch_value,
	    "whether Set-Cookie is removed from public responses", .fallback = "false"),
	KEY(zone_cookies, "paths", paths, pattern_value, "the paths to strip on",
	    .flags = KEY_FILTER),
	KEY(zone_cookies, "keep", keep, token_value, "the cookies to leave", .flags = KEY_LIST),
	{ 0 },
};

static const struct value_type cookie_section = SECTION(zone_cookies, cookie_keys);

static const struct value_type tier_value = CHOICE(tier, "ram", "ssd", "hdd");

static const struct key placement_keys[] = {
	KEY(placement_rule, "paths", paths, pattern_value, "the paths that it is for",
	    .flags = KEY_FILTER),
	KEY(placement_rule, "types", types, text_value, "the content types that it is for",
	    .flags = KEY_FILTER),
	KEY(placement_rule, "min_size", min_bytes, size_value, "the least size"),
	KEY(placement_rule, "max_size", max_bytes, size_value, "the greatest size", .min = 1),
	KEY(placement_rule, "min_age", min_age_ms, duration_value, "the least age of the content"),
	KEY(placement_rule, "max_age", max_age_ms, duration_value, "its greatest age", .min = 1),
	KEY(placement_rule, "tier", tier, tier_value, "ram, ssd or hdd", .flags = KEY_REQUIRED),
	{ 0 },
};

static bool finish_placement(struct reader *reader, const struct document_node *node, void *value)
{
	const struct placement_rule *rule = value;

	if ((rule->max_bytes && rule->min_bytes > rule->max_bytes) ||
	    (rule->max_age_ms && rule->min_age_ms > rule->max_age_ms))
		return reader_fail(reader, node, "a minimum is above its maximum");
	return true;
}

static const struct value_type placement_section =
	SECTION(placement_rule, placement_keys, .main_key = "tier", .finish = finish_placement);

static bool read_rate(struct reader *reader, const struct document_node *node, void *value)
{
	struct rate *rate = value;

	if (!units_parse_rate(node->text, rate) || !rate->count || rate->count > MAX_RATE ||
	    rate->period_ms > MAX_RATE_PERIOD_MS)
		return reader_fail(reader, node,
				   "\"%.64s\" is not a rate such as 100/s or 30/m, of 1 to %d "
				   "requests in up to an hour",
				   node->text.data, MAX_RATE);
	return true;
}

static const struct value_type rate_value = VALUE(struct rate, read_rate);

static const struct key limit_keys[] = {
	KEY(zone_limits, "request_rate", request_rate, rate_value, "for each client"),
	KEY(zone_limits, "request_burst", request_burst, number_value,
	    "the requests that a client may send at once", .min = 1, .max = MAX_RATE),
	KEY(zone_limits, "bandwidth", bandwidth_bytes_per_s, bandwidth_value, "for each response",
	    .min = 100),
	KEY(zone_limits, "bandwidth_after", bandwidth_after_bytes, size_value,
	    "how much of a response goes at full speed", .fallback = "0"),
	{ 0 },
};

static bool finish_limits(struct reader *reader, const struct document_node *node, void *value)
{
	struct zone_limits *limits = value;

	if (limits->request_burst && !limits->request_rate.count)
		return reader_fail(reader, node, "\"request_burst\" needs \"request_rate\"");
	if (limits->bandwidth_after_bytes && !limits->bandwidth_bytes_per_s)
		return reader_fail(reader, node, "\"bandwidth_after\" needs \"bandwidth\"");
	limits->request_burst = limits->request_burst ?: limits->request_rate.count;
	return true;
}

static const struct value_type limit_section =
	SECTION(zone_limits, limit_keys, .finish = finish_limits);

static bool read_tag_header(struct reader *reader, const struct document_node *node, void *value)
{
	enum http_field_id id = http_field_identify(node->text);
	struct slice *name = value;

	if (id != HTTP_OTHER_FIELD && id != HTTP_SURROGATE_KEY && id != HTTP_CACHE_TAG)
		return reader_fail(reader, node, "%s has a meaning of its own", node->text.data);
	if (!schema_read(reader, &token_value, node, name))
		return false;
	/* The text is this configuration's own copy. */
	for (char *c = (char *)name->data; *c; c++)
		*c = ascii_lower(*c);
	return true;
}

static const struct value_type tag_header_value = VALUE(struct slice, read_tag_header);

static const struct key prefetch_keys[] = {
	KEY(zone_prefetch, "segments", segments, number_value, "how many to stay ahead of a viewer",
	    .fallback = "3", .max = ZONE_MAX_PREFETCH_SEGMENTS),
	KEY(zone_prefetch, "rate", rate, rate_value, "of prefetches, on each node",
	    .fallback = "50/s"),
	{ 0 },
};

static const struct value_type prefetch_section =
	SECTION(zone_prefetch, prefetch_keys, .main_key = "segments");

static const struct value_type validator_value = CHOICE(zone_validator, "etag", "date");
static const struct value_type sharding_value = CHOICE(zone_sharding, "relay", "local", "redirect");
static const struct value_type shard_key_value = CHOICE(zone_shard_key, "directory", "url");

static const struct value_type caching_value = CHOICE(zone_caching, "normal", "bypass", "force");

static const struct key zone_keys[] = {
	KEY(zone, "hosts", hosts, host_value, "the host names that the zone serves",
	    .flags = KEY_FIXED | KEY_LIST | KEY_REQUIRED),
	KEY(zone, "origin", origin, origin_section, "the URL that its content comes from",
	    .flags = KEY_REQUIRED),
	KEY(zone, "s3", s3, s3_section, "the credentials of a private bucket",
	    .flags = KEY_POINTER),
	KEY(zone, "certificates", certificates, certificate_section, "its certificates",
	    .flags = KEY_FIXED | KEY_LIST),
	KEY(zone, "https_redirect", https_redirect, switch_value,
	    "whether plain requests are redirected", .fallback = "false"),
	KEY(zone, "https_port", https_port, number_value, "the port in that redirect",
	    .fallback = "443", .min = 1, .max = UINT16_MAX),
	KEY(zone, "cache", caching, caching_value, "whether the cache is used",
	    .fallback = "normal"),
	KEY(zone, "cache_key", cache_key, key_rule_section, "what tells objects apart",
	    .fallback = "{}"),
	KEY(zone, "stale", stale, stale_section, "stale use, where the origin says nothing of it"),
	KEY(zone, "drop_query", drop_query, switch_value, "whether the query is removed",
	    .fallback = "false"),
	KEY(zone, "raw_path", raw_path, switch_value,
	    "whether the origin gets the path as the client spelt it", .fallback = "false"),
	KEY(zone, "error_pages", error_pages, error_page_section,
	    "bodies for the edge's own errors", .flags = KEY_LIST),
	KEY(zone, "routes", routes, route_section, "other settings for some requests",
	    .flags = KEY_LIST | KEY_FIXED),
	KEY(zone, "ttl", ttl, ttl_section, "lifetimes that replace the origin's",
	    .flags = KEY_LIST),
	KEY(zone, "negative_ttl", negative_ttl_ms, duration_value,
	    "the lifetime of a 404 or 410 that gives none", .fallback = "5s"),
	KEY(zone, "grace", grace_ms, duration_value,
	    "how long stale content may stand in for an unreachable origin", .fallback = "1h"),
	KEY(zone, "validate_by", validate_by, validator_value,
	    "what tells two versions of a file apart", .fallback = "etag"),
	KEY(zone, "compress", compress, switch_value, "whether compressible types are gzipped",
	    .fallback = "true"),
	KEY(zone, "ignore_client_cache_control", ignore_client_cache_control, switch_value,
	    "whether clients are kept from forcing a fetch", .fallback = "false"),
	KEY(zone, "request_headers", request_headers, header_section, "changes to requests"),
	KEY(zone, "response_headers", response_headers, header_section, "changes to responses"),
	KEY(zone, "cors", cors, cors_section, "cross-origin access", .flags = KEY_POINTER),
	KEY(zone, "cookies", cookies, cookie_section, "cookie stripping"),
	KEY(zone, "placement", placement, placement_section, "rules that choose a tier",
	    .flags = KEY_LIST),
	KEY(zone, "purge_from", purge_from, network_value, "who may use the PURGE method",
	    .flags = KEY_FIXED | KEY_LIST),
	KEY(zone, "tag_header", tag_header, tag_header_value,
	    "the field in which the origin lists a response's tags", .flags = KEY_FIXED),
	KEY(zone, "access", access, access_section, "access rules", .flags = KEY_LIST),
	KEY(zone, "limits", limits, limit_section, "request-rate and bandwidth limits"),
	KEY(zone, "prefetch", prefetch, prefetch_section, "fetching segments ahead of viewers"),
	KEY(zone, "sharding", sharding, sharding_value, "what becomes of another node's requests",
	    .fallback = "relay", .flags = KEY_FIXED),
	KEY(zone, "shard_by", shard_by, shard_key_value, "what decides the owner of a request",
	    .fallback = "directory", .flags = KEY_FIXED),
	KEY(zone, "replicas", replicas, number_value, "the nodes that keep what gets hits",
	    .fallback = "1", .min = 1, .max = 2, .flags = KEY_FIXED),
	{ 0 },
};

/* With the bucket left to the client's path or Host, a client could list it or name another. */
static bool finish_bucket(struct reader *reader, const struct document_node *node,
			  struct zone *zone)
{
	struct http_url url;

	if (zone->raw_path)
		return reader_fail(reader, node, "a bucket cannot be sent a \"raw_path\"");
	zone->origin.host = zone->origin.host ?: "origin";
	if (strcmp(zone->origin.host, "client") == 0)
		return reader_fail(reader, node, "a bucket cannot be sent the client's Host");
	for (size_t i = 0; i < zone->origin.urls.count; i++) {
		const char *text = zone->origin.urls.items[i];

		if (!http_url_parse(&url, slice_from_string(text), reader->arena))
			return reader_fail(reader, node, "out of memory");
		if (strcmp(zone->origin.host, "origin") != 0)
			url.hostname = http_host_name(slice_from_string(zone->origin.host));
		if (!s3_is_bucket_url(zone->s3, &url))
			return reader_fail(
				reader, node,
				"%s does not name the bucket; start its host or path with \"%s\"",
				text, zone->s3->name.data);
	}
	return true;
}

static bool finish_origins(struct reader *reader, const struct document_node *node,
			   struct zone *zone)
{
	return zone_origin_check(reader, node, zone) &&
	       (!zone->s3 || finish_bucket(reader, node, zone));
}

/* It may run again, after a flag has replaced the origins. */
static bool finish_zone(struct reader *reader, const struct document_node *node, void *value)
{
	struct zone *zone = value;

	zone->line = node->line;
	if (zone->name.length > MAX_NAME_LENGTH || !value_is_word(zone->name, "._-") ||
	    zone->name.data[0] == '.')
		return reader_fail(reader, node,
				   "a zone's name has 1 to %d letters, digits, dots, dashes or "
				   "underscores, and no dot first",
				   MAX_NAME_LENGTH);
	cidr_list_prepare(&zone->purge_from);
	if (!finish_origins(reader, document_find(node, "origin") ?: node, zone))
		return false;
	if (!routes_inherit(reader, node, zone))
		return false;
	zone->has_prefetch = zone->prefetch.segments;
	for (size_t i = 0; i < zone->routes.count; i++) {
		struct zone *own = &zone->routes.items[i].zone;

		zone->has_prefetch |= own->prefetch.segments != 0;
		if (!finish_origins(reader, &(struct document_node){ .line = own->line }, own))
			return false;
	}
	return access_prepare(zone, reader->arena) || reader_fail(reader, node, "out of memory");
}

const struct value_type zone_section =
	SECTION(zone, zone_keys, .finish = finish_zone, .noun = "zone", .review = zone_review);
