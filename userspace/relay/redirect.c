/* Redirects name the owner as "node-NAME.HOST", which a wildcard in DNS and certificates covers. */
#include "http/url.h"
#include "relay/private.h"

#define PREFIX SLICE("node-")
#define MAX_LABEL_BYTES 63

static bool takes_subdomains(struct slice host)
{
	struct slice name = http_host_name(host);
	struct ip ip;

	return name.length && name.data[0] != '[' && !ip_parse(&ip, name);
}

/* Redirected clients bring no news of a failure, so the owners are probed. */
static struct relay_peer *choose_owner(const struct cache_zone *zone,
				       const struct http_request *request)
{
	struct relay_route route = relay_route(relay_thread(), zone, request);

	if (!route.first || relay_peer_check(route.first))
		return route.first;
	return route.second && relay_peer_check(route.second) ? route.second : NULL;
}

struct slice relay_redirect(const struct cache_zone *zone, const struct http_exchange *exchange,
			    struct slice target, struct arena *arena)
{
	const struct http_request *request = &exchange->request;
	bool is_read = http_request_is_read(request);
	struct relay_peer *owner =
		is_read && !exchange->request_body && takes_subdomains(request->host)
			? choose_owner(zone, request)
			: NULL;
	struct slice name = slice_from_string(owner ? owner->member.name : NULL);
	char label[CLUSTER_NAME_MAX_BYTES];

	if (!name.length || PREFIX.length + name.length > MAX_LABEL_BYTES)
		return SLICE("");
	for (size_t i = 0; i < name.length; i++)
		label[i] = (char)(name.data[i] == '.' ? '-' : name.data[i]);
	return ARENA_JOIN(arena, exchange->secure ? SLICE("https://") : SLICE("http://"), PREFIX,
			  slice_make(label, name.length), SLICE("."), request->host, target);
}

struct slice relay_redirected_from(struct slice host)
{
	return slice_starts_with(slice_cut(&host, '.'), PREFIX) ? host : SLICE("");
}
