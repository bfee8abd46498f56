/* The keys under a zone's `origin`. */
#include "zone/settings.h"

#include "config/values.h"
#include "zone/pattern.h"
#include "zone/zone.h"

#define SHORTEST_PROBE_INTERVAL_MS 10

struct weighted_url {
	const char *url;
	unsigned weight;
	bool has_weight;
};

struct weighted_urls {
	LIST_OF(struct weighted_url) list;
};

static bool read_url(struct reader *reader, const struct document_node *node, void *value)
{
	const char *text = node->text.data;
	struct http_url url;

	if (strchr(text, '@') && !origin_url_parse(&url, node->text, reader->arena))
		return reader_fail(
			reader, node,
			"a URL cannot hold credentials; set Authorization under request_headers");
	if (!origin_url_parse(&url, node->text, reader->arena))
		return reader_fail(
			reader, node,
			"\"%.255s\" is not a URL such as http://host:port or https://host/path",
			text);
	return schema_read(reader, &string_value, node, value);
}

static const struct value_type url_value = VALUE(char *, read_url);

static const struct key weighted_url_keys[] = {
	KEY(weighted_url, "url", url, url_value, "the origin", .flags = KEY_REQUIRED),
	KEY(weighted_url, "weight", weight, number_value, "its share", .max = ORIGIN_MAX_WEIGHT),
	{ 0 },
};

static bool finish_weighted_url(struct reader *reader, const struct document_node *node,
				void *value)
{
	struct weighted_url *url = value;

	(void)reader;
	url->has_weight = document_find(node, "weight") != NULL;
	if (!url->has_weight)
		url->weight = 1;
	return true;
}

static const struct value_type weighted_url_section =
	SECTION(weighted_url, weighted_url_keys, .read = read_url, .finish = finish_weighted_url);

static bool read_urls(struct reader *reader, const struct document_node *node, void *value)
{
	static const struct key key = KEY(weighted_urls, "urls", list, weighted_url_section, "",
					  .flags = KEY_LIST | KEY_REQUIRED);
	struct zone_origin_urls *urls = value;
	struct weighted_urls given;

	if (!schema_read_key(reader, &key, node, &given))
		return false;

	unsigned *weights = reader_allocate(reader, node, given.list.count * sizeof(*weights));

	urls->items = reader_allocate(reader, node, given.list.count * sizeof(*urls->items));
	if (!weights || !urls->items)
		return false;
	for (; urls->count < given.list.count; urls->count++) {
		const struct weighted_url *url = &given.list.items[urls->count];

		urls->items[urls->count] = url->url;
		weights[urls->count] = url->weight;
		if (url->has_weight)
			urls->weights = weights;
	}
	return true;
}

static const struct value_type urls_value =
	VALUE(struct zone_origin_urls, read_urls, .takes_any_node = true);

static bool read_origin_host(struct reader *reader, const struct document_node *node, void *value)
{
	struct slice host = node->text;

	if (!host.length || !http_host_normalise(&host, reader->arena))
		return reader_fail(reader, node, "\"%.255s\" is not a host name, client or origin",
				   node->text.data);
	*(const char **)value = arena_copy(reader->arena, host).data;
	return true;
}

static const struct value_type origin_host_value = VALUE(char *, read_origin_host);

static bool read_target(struct reader *reader, const struct document_node *node, void *value)
{
	struct http_url url;

	if (node->text.data[0] != '/' || node->text.length > HTTP_MAX_TARGET_BYTES ||
	    !http_url_parse(&url, ARENA_JOIN(reader->arena, SLICE("http://x"), node->text),
			    reader->arena))
		return reader_fail(reader, node, "\"%.255s\" is not a path such as /healthz",
				   node->text.data);
	*(struct slice *)value = url.target;
	return true;
}

static const struct value_type target_value = VALUE(struct slice, read_target);

static const struct key health_keys[] = {
	KEY(zone_origin_health, "path", target, target_value, "what a probe asks for",
	    .flags = KEY_REQUIRED),
	KEY(zone_origin_health, "interval", interval_ms, duration_value, "between probes",
	    .fallback = "5s", .min = SHORTEST_PROBE_INTERVAL_MS),
	KEY(zone_origin_health, "timeout", timeout_ms, duration_value, "for a probe's answer",
	    .fallback = "2s", .min = 1),
	KEY(zone_origin_health, "status", statuses, status_value, "the statuses that are good",
	    .flags = KEY_FILTER, .fallback = "2xx"),
	{ 0 },
};

static const struct value_type health_section =
	SECTION(zone_origin_health, health_keys, .main_key = "path");

static bool read_host_pattern(struct reader *reader, const struct document_node *node, void *value)
{
	struct origin_host_pattern *pattern = value;
	bool is_wildcard = slice_starts_with(node->text, SLICE("*."));
	struct slice host = slice_skip(node->text, is_wildcard ? strlen("*.") : 0);
	const char *colon = strrchr(host.data, ':');
	uint64_t port = 0;

	if (slice_equal_nocase(host, SLICE("true")) || slice_equal_nocase(host, SLICE("false")) ||
	    slice_to_u64(host, &(uint64_t){ 0 }))
		return reader_fail(reader, node, "list the hosts to follow, or remove the key");
	if (!host.length || !http_host_normalise(&host, reader->arena))
		return reader_fail(reader, node,
				   "\"%.255s\" is not a host such as files.example.com or "
				   "*.example.com, with or without a port; list each one",
				   node->text.data);
	if (colon && slice_to_u64(slice_from_string(colon + 1), &port))
		pattern->port = (uint16_t)port;
	pattern->name =
		ARENA_JOIN(reader->arena, slice_make(".", is_wildcard), http_host_name(host));
	return true;
}

static const struct value_type host_pattern_value =
	VALUE(struct origin_host_pattern, read_host_pattern);

static const struct key redirect_keys[] = {
	KEY(zone_origin_redirects, "hosts", hosts, host_pattern_value,
	    "the hosts that redirects are followed to", .flags = KEY_LIST | KEY_REQUIRED),
	KEY(zone_origin_redirects, "public", is_public, switch_value,
	    "whether what they lead to is for everyone", .fallback = "false"),
	{ 0 },
};

static const struct value_type redirect_section =
	SECTION(zone_origin_redirects, redirect_keys, .main_key = "hosts");

static const struct value_type balance_value = CHOICE(origin_balance, "order", "weight", "hash");

static const struct key origin_keys[] = {
	KEY(zone_origin, "urls", urls, urls_value, "the origins, in order of preference",
	    .flags = KEY_REQUIRED),
	KEY(zone_origin, "balance", balance, balance_value, "how they share requests"),
	KEY(zone_origin, "health", health, health_section, "probes of their health",
	    .flags = KEY_POINTER),
	KEY(zone_origin, "follow_redirects", follow_redirects, redirect_section,
	    "the redirects that the edge follows itself"),
	KEY(zone_origin, "host", host, origin_host_value, "the Host to send"),
	KEY(zone_origin, "ca_file", ca_file, path_value, "the authorities that vouch for origins"),
	KEY(zone_origin, "connect_timeout", connect_timeout_ms, duration_value, "for a connection",
	    .min = 1),
	KEY(zone_origin, "progress_timeout", progress_timeout_ms, duration_value,
	    "for the head, and between bytes", .min = 1),
	KEY(zone_origin, "max_connections", max_connections, number_value, "to each origin",
	    .min = 1),
	KEY(zone_origin, "rewrite_locations", rewrite_locations, switch_value,
	    "whether redirects that name the origin are made to name the zone", .fallback = "true"),
	{ 0 },
};

static bool finish_origin(struct reader *reader, const struct document_node *node, void *value)
{
	struct zone_origin *origin = value;

	if (origin->urls.weights && !document_find(node, "balance"))
		origin->balance = ORIGIN_BY_WEIGHT;
	return !origin->urls.weights || origin->balance != ORIGIN_IN_ORDER ||
	       reader_fail(reader, node, "weights need \"balance\" to be weight or hash");
}

const struct value_type origin_section =
	SECTION(zone_origin, origin_keys, .main_key = "urls", .finish = finish_origin);

static bool has_mirror(const struct zone_origin_urls *urls, struct arena *arena)
{
	struct http_url url;

	for (size_t i = 0; i < urls->count; i++)
		if (origin_url_parse(&url, slice_from_string(urls->items[i]), arena) &&
		    origin_url_is_mirror(&url))
			return true;
	return false;
}

bool zone_origin_check(struct reader *reader, const struct document_node *node,
		       const struct zone *zone)
{
	const struct zone_origin *origin = &zone->origin;

	if (origin->balance != ORIGIN_IN_ORDER && origin->urls.count > ORIGIN_MAX_BALANCED)
		return reader_fail(reader, node, "at most %d origins can share load",
				   ORIGIN_MAX_BALANCED);
	if (!has_mirror(&origin->urls, reader->arena))
		return true;
	if (names_include(&zone->hosts, SLICE("*")))
		return reader_fail(reader, node,
				   "a mirror of the host \"*\" would be an open proxy; list the "
				   "zone's hosts");
	if (zone->s3)
		return reader_fail(reader, node, "a bucket cannot be a mirror; give its URL");
	return !origin->health ||
	       reader_fail(reader, node, "a mirror has no one host to probe; remove \"health\"");
}
