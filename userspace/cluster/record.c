#include "cluster/record.h"

#include "cluster/traits.h"

#define RECORD_VERSION 1

static const char *const state_names[] = {
	[MEMBER_ACTIVE] = "active",
	[MEMBER_DRAINING] = "draining",
};

static json_t *describe_traits(const struct member_traits *traits)
{
	char text[ADDRESS_TEXT_BYTES];
	json_t *services;

	if (!traits->are_known)
		return json_null();
	services = json_array();
	for (size_t i = 0; services && i < member_listed_services(traits); i++)
		if (json_array_append_new(
			    services,
			    json_string(address_format(&traits->services[i], text).data))) {
			json_decref(services);
			services = NULL;
		}
	return json_pack("{si so si sI ss}", "tunnel_port", (int)traits->tunnel_port, "services",
			 services, "service_count", (int)traits->service_count, "services_digest",
			 (json_int_t)traits->services_digest, "zone_difference",
			 traits->zone_difference);
}

json_t *member_describe(const struct member *member)
{
	char texts[4][ADDRESS_TEXT_BYTES];
	const struct address *plaintext = &member->plaintext_peer;

	return json_pack(
		"{si ss sb ss ss? ss? ss? sb so}", "weight", (int)member->weight, "state",
		state_names[member->state], "shedding", member->shedding, "peer",
		address_format(&member->peer, texts[0]).data, "plaintext_peer",
		plaintext->any.sa_family ? address_format(plaintext, texts[1]).data : NULL, "ipv4",
		member->ipv4.version ? ip_format(&member->ipv4, texts[2]).data : NULL, "ipv6",
		member->ipv6.version ? ip_format(&member->ipv6, texts[3]).data : NULL, "degraded",
		member->degraded, "traits", describe_traits(&member->traits));
}

char *member_encode(const struct member *member, int64_t instance)
{
	json_t *record =
		json_pack("{si sI}", "version", RECORD_VERSION, "instance", (json_int_t)instance);
	char *text = NULL;

	if (json_object_update_new(record, member_describe(member)) == 0)
		text = json_dumps(record, JSON_COMPACT);
	json_decref(record);
	return text;
}

static struct slice text_of(const json_t *record, const char *name)
{
	return slice_from_string(json_string_value(json_object_get(record, name)));
}

static json_int_t number_of(const json_t *record, const char *name)
{
	return json_integer_value(json_object_get(record, name));
}

static bool decode_ip(struct slice text, unsigned version, struct ip *ip)
{
	return !text.length || (ip_parse(ip, text) && ip->version == version);
}

static bool decode_traits(const json_t *record, struct member_traits *traits)
{
	const json_t *services = json_object_get(record, "services");
	json_int_t port = number_of(record, "tunnel_port"),
		   count = number_of(record, "service_count");
	bool valid = port == (uint16_t)port && count == (uint16_t)count;
	struct error ignored;

	traits->are_known = json_is_object(record);
	traits->tunnel_port = (uint16_t)port;
	traits->service_count = (uint16_t)count;
	traits->services_digest = (uint32_t)number_of(record, "services_digest");
	member_set_zone_difference(traits, text_of(record, "zone_difference").data ?: "");
	for (size_t i = 0; valid && i < member_listed_services(traits); i++)
		valid = address_parse(
			&traits->services[i],
			slice_from_string(json_string_value(json_array_get(services, i)) ?: ""),
			&ignored);
	return valid;
}

static bool decode_fields(const json_t *record, struct member *member)
{
	struct slice plaintext = text_of(record, "plaintext_peer");
	json_int_t weight = number_of(record, "weight");
	struct error ignored;

	member->weight = (unsigned)weight;
	member->shedding = json_is_true(json_object_get(record, "shedding"));
	member->degraded = json_is_true(json_object_get(record, "degraded"));
	if (!slice_equal(text_of(record, "state"), slice_from_string(state_names[MEMBER_ACTIVE])))
		member->state = MEMBER_DRAINING;
	return number_of(record, "version") == RECORD_VERSION && weight >= 1 &&
	       weight <= CLUSTER_MAX_WEIGHT &&
	       address_parse(&member->peer, text_of(record, "peer"), &ignored) &&
	       (!plaintext.length || address_parse(&member->plaintext_peer, plaintext, &ignored)) &&
	       decode_ip(text_of(record, "ipv4"), 4, &member->ipv4) &&
	       decode_ip(text_of(record, "ipv6"), 6, &member->ipv6) &&
	       decode_traits(json_object_get(record, "traits"), &member->traits);
}

bool member_decode(const struct etcd_entry *entry, struct member *member, int64_t *instance)
{
	memset(member, 0, sizeof(*member));
	if (!slice_starts_with(entry->key, SLICE(CLUSTER_MEMBERS_PREFIX)))
		return false;

	struct slice name = slice_skip(entry->key, strlen(CLUSTER_MEMBERS_PREFIX));

	if (!cluster_name_is_valid(name))
		return false;
	memcpy(member->name, name.data, name.length);
	member->lease = entry->lease;

	json_t *record = json_loadb(entry->value.data, entry->value.length, 0, NULL);
	bool valid = decode_fields(record, member);

	*instance = number_of(record, "instance");
	json_decref(record);
	return valid;
}
