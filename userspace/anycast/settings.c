/* The keys under `anycast`. */
#include <stdio.h>

#include "anycast/settings.h"
#include "config/values.h"
#include "node/config.h"

#define MAX_PASSWORD_BYTES 80 /* TCP_MD5SIG_MAXKEYLEN */
#define HOUR_MS 3600000

static bool read_asn(struct reader *reader, const struct document_node *node, void *value)
{
	uint64_t number;

	if (!slice_to_u64(node->text, &number) || !number || number >= UINT32_MAX)
		return reader_fail(reader, node, "\"%.64s\" is not an AS number such as 65001",
				   node->text.data);
	*(uint32_t *)value = (uint32_t)number;
	return true;
}

static const struct value_type asn_value = VALUE(uint32_t, read_asn);

/* BIRD's strings have no escapes, so what would end one cannot be written at all. */
static bool read_password(struct reader *reader, const struct document_node *node, void *value)
{
	const struct slice *password = value;

	if (!schema_read(reader, &secret_value, node, value))
		return false;

	bool fits = password->length <= MAX_PASSWORD_BYTES;

	for (size_t i = 0; i < password->length; i++)
		fits &= password->data[i] >= ' ' && password->data[i] <= '~' &&
			password->data[i] != '"';
	return fits || reader_fail(reader, node,
				   "a password has at most %d printable ASCII characters, and no "
				   "double quote",
				   MAX_PASSWORD_BYTES);
}

static const struct value_type password_value =
	VALUE(struct slice, read_password, .takes_any_node = true);

static bool read_community(struct reader *reader, const struct document_node *node, void *value)
{
	struct config_community *community = value;
	struct slice rest = node->text;
	uint64_t part, largest = 0;

	while (community->part_count < 3 && slice_to_u64(slice_cut(&rest, ':'), &part)) {
		community->parts[community->part_count++] = (uint32_t)part;
		largest = MAX(largest, part);
	}

	unsigned colons = 0;

	for (size_t i = 0; i < node->text.length; i++)
		colons += node->text.data[i] == ':';
	if (colons && colons + 1 == community->part_count &&
	    largest <= (colons == 1 ? UINT16_MAX : UINT32_MAX))
		return true;
	return reader_fail(reader, node,
			   "\"%.64s\" is not a community such as 65001:100 or 65001:1:100",
			   node->text.data);
}

static const struct value_type community_value = VALUE(struct config_community, read_community);

static const struct key neighbor_keys[] = {
	KEY(config_neighbor, "address", address, ip_value, "the router's address",
	    .flags = KEY_REQUIRED),
	KEY(config_neighbor, "asn", asn, asn_value, "the router's AS", .flags = KEY_REQUIRED),
	KEY(config_neighbor, "password", password, password_value, "for TCP MD5"),
	KEY(config_neighbor, "bfd", bfd, switch_value, "whether BFD watches the session",
	    .fallback = "off"),
	KEY(config_neighbor, "source", source, ip_value, "this node's address"),
	KEY(config_neighbor, "interface", interface, interface_value, "for a link-local address"),
	KEY(config_neighbor, "multihop", multihop, number_value, "the most hops to the router",
	    .min = 1, .max = 255),
	{ 0 },
};

static bool finish_neighbor(struct reader *reader, const struct document_node *node, void *value)
{
	const struct config_neighbor *neighbor = value;
	const struct ip *ip = &neighbor->address;
	bool is_link_local = ip->version == 6 && ip->bytes[0] == 0xfe && ip->bytes[1] >> 6 == 2;

	if (neighbor->source.version && neighbor->source.version != ip->version)
		return reader_fail(reader, node, "\"source\" and \"address\" differ in IP version");
	if (is_link_local && !neighbor->interface)
		return reader_fail(reader, node, "a link-local address needs \"interface\"");
	if (neighbor->multihop && neighbor->interface)
		return reader_fail(reader, node, "give \"multihop\" or \"interface\", not both");
	if (neighbor->multihop && neighbor->bfd && !neighbor->source.version)
		return reader_fail(reader, node, "\"bfd\" with \"multihop\" needs \"source\"");
	return true;
}

static const struct value_type neighbor_section =
	SECTION(config_neighbor, neighbor_keys, .finish = finish_neighbor);

static const struct key probe_keys[] = {
	KEY(config_probe, "interval", interval_ms, duration_value, "between rounds of probes",
	    .fallback = "250ms", .min = 20, .max = 60000),
	KEY(config_probe, "timeout", timeout_ms, duration_value, "for an answer", .fallback = "1s",
	    .min = 100, .max = 60000),
	KEY(config_probe, "rise", rise, number_value, "good rounds before announcing",
	    .fallback = "4", .min = 1, .max = 1000),
	KEY(config_probe, "fall", fall, number_value, "failed rounds before withdrawing",
	    .fallback = "2", .min = 1, .max = 1000),
	{ 0 },
};

static const struct value_type probe_section = SECTION(config_probe, probe_keys);

static const struct key overload_keys[] = {
	KEY(config_overload, "load", load_percent, number_value, "the percentage that is too much",
	    .fallback = "90", .min = 1, .max = 100),
	KEY(config_overload, "after", after_ms, duration_value, "how long it must last",
	    .fallback = "10s", .max = HOUR_MS),
	KEY(config_overload, "floor", floor_percent, number_value,
	    "the percentage of members that never shed", .fallback = "66", .min = 1, .max = 100),
	{ 0 },
};

static const struct value_type overload_section = SECTION(config_overload, overload_keys);

static const struct key hook_keys[] = {
	KEY(config_hooks, "announce", announce, string_value, "run on announcing",
	    .flags = KEY_LIST),
	KEY(config_hooks, "degrade", degrade, string_value, "run on lowering the preference",
	    .flags = KEY_LIST),
	KEY(config_hooks, "withdraw", withdraw, string_value, "run on withdrawing",
	    .flags = KEY_LIST),
	KEY(config_hooks, "timeout", timeout_ms, duration_value, "after which a hook is killed",
	    .fallback = "10s", .min = 100, .max = 60000),
	{ 0 },
};

static bool finish_hooks(struct reader *reader, const struct document_node *node, void *value)
{
	const struct config_hooks *hooks = value;
	const struct string_list *commands[] = { &hooks->announce, &hooks->degrade,
						 &hooks->withdraw };

	for (size_t i = 0; i < ARRAY_LENGTH(commands); i++)
		if (commands[i]->count &&
		    (commands[i]->items[0][0] != '/' || strchr(commands[i]->items[0], ' ')))
			return reader_fail(reader, node,
					   "\"%.64s\" is not a program's absolute path; write a "
					   "hook as [/path/to/program, argument]",
					   commands[i]->items[0]);
	return true;
}

static const struct value_type hooks_section =
	SECTION(config_hooks, hook_keys, .finish = finish_hooks);

static const struct key anycast_keys[] = {
	KEY(config_anycast, "asn", asn, asn_value, "this node's AS"),
	KEY(config_anycast, "router_id", router_id, ip_value, "its BGP identifier"),
	KEY(config_anycast, "prefixes", prefixes, network_value, "what to announce",
	    .flags = KEY_FILTER),
	KEY(config_anycast, "neighbors", neighbors, neighbor_section, "the routers",
	    .flags = KEY_LIST),
	KEY(config_anycast, "bird_socket", bird_socket, path_value, "BIRD's control socket",
	    .fallback = "/run/bird/bird.ctl"),
	KEY(config_anycast, "communities", communities, community_value, "added to each route",
	    .flags = KEY_LIST),
	KEY(config_anycast, "prepend", prepend, number_value, "how often a degraded route prepends",
	    .fallback = "3", .max = 10),
	KEY(config_anycast, "bgp_hold_time", bgp_hold_ms, duration_value, "BGP's hold time",
	    .fallback = "30s", .min = 3000, .max = HOUR_MS),
	KEY(config_anycast, "converge", converge_ms, duration_value,
	    "how long routers take to follow a change", .fallback = "5s", .max = 600000),
	KEY(config_anycast, "hold_down", hold_down_ms, duration_value,
	    "the least time off the air after a fault", .fallback = "2s", .max = HOUR_MS),
	KEY(config_anycast, "max_hold_down", max_hold_down_ms, duration_value,
	    "what repeated faults double that to", .fallback = "1m", .max = HOUR_MS),
	KEY(config_anycast, "watchdog", watchdog_ms, duration_value,
	    "after which a hung announcer is killed", .fallback = "2s", .min = 500, .max = 60000),
	KEY(config_anycast, "probe", probe, probe_section, "how health is found", .fallback = "{}"),
	KEY(config_anycast, "overload", overload, overload_section, "when to shed load",
	    .fallback = "{}"),
	KEY(config_anycast, "hooks", hooks, hooks_section, "commands for other BGP speakers",
	    .fallback = "{}"),
	{ 0 },
};

static bool finish_anycast(struct reader *reader, const struct document_node *node, void *value)
{
	struct config_anycast *anycast = value;

	if (anycast->neighbors.count && !anycast->asn)
		return reader_fail(reader, node, "\"neighbors\" needs this node's \"asn\"");
	if (anycast->router_id.version == 6)
		return reader_fail(reader, document_find(node, "router_id"),
				   "\"router_id\" is written as an IPv4 address");
	if (anycast->hold_down_ms > anycast->max_hold_down_ms)
		return reader_fail(reader, node, "\"hold_down\" is longer than \"max_hold_down\"");
	anycast->digest = document_digest(node);
	return true;
}

const struct value_type anycast_section =
	SECTION(config_anycast, anycast_keys, .finish = finish_anycast);

const char *anycast_format_prefix(const struct cidr *prefix, char text[ANYCAST_PREFIX_TEXT_BYTES])
{
	size_t length = ip_format(&prefix->first, text).length;
	int bits = prefix->first.version == 4 ? 32 : 128;

	for (size_t i = 0; i < sizeof(prefix->first.bytes); i++)
		bits -= __builtin_popcount(prefix->first.bytes[i] ^ prefix->last.bytes[i]);
	snprintf(text + length, ANYCAST_PREFIX_TEXT_BYTES - length, "/%d", bits);
	return text;
}

static bool check_prefix(struct reader *reader, const struct document_node *node,
			 const struct config *config, struct cidr *prefix)
{
	const struct config_anycast *anycast = config->anycast;
	bool is_served = false, is_carried = !anycast->neighbors.count;
	char text[ANYCAST_PREFIX_TEXT_BYTES];

	for (size_t i = 0; i < config->service_addresses.count; i++)
		is_served |= cidr_list_has(&(struct cidr_list){ prefix, 1 },
					   &config->service_addresses.items[i]);
	for (size_t i = 0; i < anycast->neighbors.count; i++)
		is_carried |= anycast->neighbors.items[i].address.version == prefix->first.version;
	if (!is_served)
		return reader_fail(reader, node, "the prefix %s has none of the service_addresses",
				   anycast_format_prefix(prefix, text));
	return is_carried ||
	       reader_fail(reader, node, "the prefix %s needs a neighbor with an IPv%u address",
			   anycast_format_prefix(prefix, text), prefix->first.version);
}

bool anycast_settings_check(struct reader *reader, struct config *config,
			    const struct document_node *root)
{
	const struct ip_list *addresses = &config->service_addresses;
	const struct document_node *node = document_find(root, "anycast");

	if (!config->anycast)
		return true;
	if (!addresses->count)
		return reader_fail(reader, node, "\"anycast\" needs \"service_addresses\"");

	struct cidr_list *prefixes = &config->anycast->prefixes;

	if (!prefixes->count) {
		prefixes->items =
			reader_allocate(reader, node, addresses->count * sizeof(struct cidr));
		if (!prefixes->items)
			return false;
		for (size_t i = 0; i < addresses->count; i++)
			prefixes->items[prefixes->count++] =
				(struct cidr){ addresses->items[i], addresses->items[i] };
	}
	for (size_t i = 0; i < prefixes->count; i++)
		if (!check_prefix(reader, node, config, &prefixes->items[i]))
			return false;
	return true;
}

bool anycast_settings_are_same(const struct config_anycast *a, const struct config_anycast *b)
{
	return a && b ? a->digest == b->digest : a == b;
}

bool anycast_uses_bfd(const struct config_anycast *settings)
{
	for (size_t i = 0; i < settings->neighbors.count; i++)
		if (settings->neighbors.items[i].bfd)
			return true;
	return false;
}
