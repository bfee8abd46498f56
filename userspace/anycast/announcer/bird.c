#include "anycast/announcer/bird.h"

#include <ifaddrs.h>

#include "anycast/announcer/beacon.h"

#define MED_STEP 100
#define USUAL_LOCAL_PREFERENCE 100

static void write_routes(struct buffer *out, const struct config_anycast *settings,
			 enum route_state state, unsigned version)
{
	char text[ANYCAST_PREFIX_TEXT_BYTES];

	buffer_printf(out, "\nprotocol static %s%u {\n\tipv%u { preference %u; };\n",
		      route_state_name(state), version, version, 200 + state);
	for (size_t i = 0; i < settings->prefixes.count; i++)
		if (settings->prefixes.items[i].first.version == version)
			buffer_printf(out, "\troute %s via \"%s\";\n",
				      anycast_format_prefix(&settings->prefixes.items[i], text),
				      beacon_device_name(state));
	buffer_printf(out, "}\n");
}

static void write_communities(struct buffer *out, const struct config_anycast *settings)
{
	for (size_t i = 0; i < settings->communities.count; i++) {
		const struct config_community *community = &settings->communities.items[i];
		const uint32_t *parts = community->parts;

		if (community->part_count == 2)
			buffer_printf(out, "\tbgp_community.add((%u, %u));\n", parts[0], parts[1]);
		else
			buffer_printf(out, "\tbgp_large_community.add((%u, %u, %u));\n", parts[0],
				      parts[1], parts[2]);
	}
}

/* A router in our own AS would take our number in the path for a loop. */
static void write_preference(struct buffer *out, const struct config_anycast *settings,
			     enum route_state state, bool internal)
{
	unsigned steps_down = ROUTE_ANNOUNCED - state;
	const char *name = route_state_name(state);

	buffer_printf(out, "\tif proto = \"%s4\" || proto = \"%s6\" then {\n\t\tbgp_med = %u;\n",
		      name, name, steps_down * MED_STEP);
	if (internal)
		buffer_printf(out, "\t\tbgp_local_pref = %u;\n",
			      USUAL_LOCAL_PREFERENCE - steps_down * USUAL_LOCAL_PREFERENCE / 2);
	for (unsigned i = 0; !internal && i < steps_down * settings->prepend; i++)
		buffer_printf(out, "\t\tbgp_path.prepend(%u);\n", settings->asn);
	if (state == ROUTE_LEAVING)
		buffer_printf(out, "\t\tbgp_community.add((65535, 0)); # RFC 8326\n");
	buffer_printf(out, "\t\taccept;\n\t}\n");
}

static void write_filter(struct buffer *out, const struct config_anycast *settings, bool internal)
{
	buffer_printf(out, "\nfilter service_%s {\n", internal ? "internal" : "external");
	write_communities(out, settings);
	for (enum route_state state = ROUTE_ANNOUNCED; state > ROUTE_WITHDRAWN; state--)
		write_preference(out, settings, state, internal);
	buffer_printf(out, "\treject;\n}\n");
}

/* With graceful restart, a router would keep the routes of a node that has died. */
static void write_neighbor(struct buffer *out, const struct config_anycast *settings, size_t index)
{
	const struct config_neighbor *neighbor = &settings->neighbors.items[index];
	char text[INET6_ADDRSTRLEN];

	buffer_printf(out, "\nprotocol bgp neighbor%zu {\n\tlocal %s as %u;\n", index + 1,
		      neighbor->source.version ? ip_format(&neighbor->source, text).data : "",
		      settings->asn);
	buffer_printf(out, "\tneighbor %s as %u;\n", ip_format(&neighbor->address, text).data,
		      neighbor->asn);
	/* Without the second, BIRD would give a session up for good if its address came late. */
	if (neighbor->source.version)
		buffer_printf(out, "\tstrict bind yes;\n\tfree bind yes;\n");
	if (neighbor->multihop)
		buffer_printf(out, "\tmultihop %u;\n", neighbor->multihop);
	else
		buffer_printf(out, "\tdirect;\n");
	if (neighbor->interface)
		buffer_printf(out, "\tinterface \"%s\";\n", neighbor->interface);
	if (neighbor->password.length)
		buffer_printf(out, "\tpassword \"%.*s\";\n", (int)neighbor->password.length,
			      neighbor->password.data);
	buffer_printf(out,
		      "\tbfd %s;\n\thold time %u;\n\tgraceful restart off;\n"
		      "\tlong lived graceful restart off;\n\tconnect delay time 1;\n"
		      "\tconnect retry time 5;\n\terror wait time 1, 30;\n"
		      "\tipv%u { import none; export filter service_%s; next hop self; };\n}\n",
		      neighbor->bfd ? "on" : "off", (unsigned)(settings->bgp_hold_ms / 1000),
		      neighbor->address.version,
		      neighbor->asn == settings->asn ? "internal" : "external");
}

bool bird_is_service_address(const struct ip *ip, const struct ip_list *service_addresses)
{
	for (size_t i = 0; i < service_addresses->count; i++)
		if (memcmp(ip, &service_addresses->items[i], sizeof(*ip)) == 0)
			return true;
	return false;
}

static struct ip ip_of(const struct sockaddr *given)
{
	struct address address = { 0 };

	if (!given || (given->sa_family != AF_INET && given->sa_family != AF_INET6))
		return (struct ip){ 0 };
	memcpy(&address, given,
	       given->sa_family == AF_INET ? sizeof(address.v4) : sizeof(address.v6));
	return ip_from_address(&address);
}

static bool shares_link(const struct ifaddrs *own, const struct config_neighbor *neighbor)
{
	struct ip ip = ip_of(own->ifa_addr), mask = ip_of(own->ifa_netmask);
	bool shares = ip.version == neighbor->address.version &&
		      (!neighbor->interface || strcmp(neighbor->interface, own->ifa_name) == 0);

	for (size_t i = 0; i < sizeof(ip.bytes); i++)
		shares &= !((ip.bytes[i] ^ neighbor->address.bytes[i]) & mask.bytes[i]);
	return shares;
}

void bird_find_source(struct config_neighbor *neighbor, const struct ip_list *service_addresses)
{
	struct ifaddrs *all;
	unsigned count = 0;

	if (neighbor->source.version || getifaddrs(&all) != 0)
		return;
	for (const struct ifaddrs *at = all; at; at = at->ifa_next) {
		struct ip ip = ip_of(at->ifa_addr);

		if (shares_link(at, neighbor) && !bird_is_service_address(&ip, service_addresses))
			neighbor->source = count++ ? (struct ip){ 0 } : ip;
	}
	freeifaddrs(all);
}

/* Left to itself BIRD takes the lowest address, which may be one that all nodes have. */
static void write_router_id(struct buffer *out, const struct config_anycast *settings,
			    const struct ip_list *service_addresses)
{
	char text[INET6_ADDRSTRLEN];

	if (settings->router_id.version) {
		buffer_printf(out, "router id %s;\n", ip_format(&settings->router_id, text).data);
		return;
	}
	buffer_printf(out, "router id from ");
	for (size_t i = 0; i < service_addresses->count; i++)
		if (service_addresses->items[i].version == 4)
			buffer_printf(out, "-%s/32, ",
				      ip_format(&service_addresses->items[i], text).data);
	buffer_printf(out, "\"*\";\n");
}

void bird_write_configuration(struct buffer *out, const struct config_anycast *settings,
			      const struct ip_list *service_addresses)
{
	buffer_printf(out, "# Made by `ringside announce --print-bird`.\n");
	write_router_id(out, settings, service_addresses);
	buffer_printf(out, "\nprotocol device {}\n");
	if (anycast_uses_bfd(settings))
		buffer_printf(out, "\nprotocol bfd {\n\tstrict bind yes;\n"
				   "\tinterface \"*\" { interval 300 ms; multiplier 3; };\n"
				   "\tmultihop { interval 300 ms; multiplier 3; };\n}\n");
	for (enum route_state state = ROUTE_ANNOUNCED; state > ROUTE_WITHDRAWN; state--) {
		write_routes(out, settings, state, 4);
		write_routes(out, settings, state, 6);
	}
	write_filter(out, settings, false);
	write_filter(out, settings, true);
	for (size_t i = 0; i < settings->neighbors.count; i++)
		write_neighbor(out, settings, i);
}
