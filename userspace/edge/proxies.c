#include "edge/proxies.h"

#include "base/log.h"

static bool is_trusted(const struct cidr_list *trusted, const struct address *address)
{
	struct ip ip = ip_from_address(address);

	return cidr_list_has(trusted, &ip);
}

static struct slice cut_last_member(struct slice *list)
{
	size_t start = list->length;

	while (start && list->data[start - 1] != ',')
		start--;

	struct slice member = slice_skip(*list, start);

	list->length = start ? start - 1 : 0;
	return slice_trim(member);
}

/* Some balancers add the port. */
static bool parse_hop(struct address *address, struct slice text)
{
	struct error ignored;
	struct ip ip;

	if (!ip_parse(&ip, text))
		return address_parse(address, text, &ignored);
	*address = (struct address){ .any.sa_family = ip.version == 4 ? AF_INET : AF_INET6 };
	if (ip.version == 4)
		memcpy(&address->v4.sin_addr, ip.bytes, sizeof(address->v4.sin_addr));
	else
		memcpy(&address->v6.sin6_addr, ip.bytes, sizeof(address->v6.sin6_addr));
	return true;
}

/* Each hop appends its own peer, so only what follows the last stranger can be believed. */
static bool follow_hops(const struct cidr_list *trusted, const struct http_fields *fields,
			struct address *client)
{
	for (uint32_t i = fields->count; i--;) {
		struct slice list = fields->items[i].value;

		while (fields->items[i].id == HTTP_X_FORWARDED_FOR && list.length) {
			if (!parse_hop(client, cut_last_member(&list)))
				return false;
			if (!is_trusted(trusted, client))
				return true;
		}
	}
	return true;
}

static void follow_scheme(struct http_exchange *exchange)
{
	http_fields_for_each(field, &exchange->request.fields) {
		struct slice list = field->value;

		if (field->id == HTTP_X_FORWARDED_PROTO)
			exchange->secure =
				slice_equal_nocase(cut_last_member(&list), SLICE("https"));
	}
}

/* A cache that is not shown tags cannot purge by them, and its operator must learn why. */
static void ignore_surrogate(struct http_exchange *exchange)
{
	char text[ADDRESS_TEXT_BYTES];

	http_fields_remove(&exchange->request.fields, HTTP_SURROGATE_CAPABILITY);
	log_throttled("%s says that it is a cache, but is not in trusted_proxies, so it is not "
		      "shown Surrogate-Control or tags",
		      address_format_host(exchange->client, text).data);
}

bool proxies_identify_client(const struct cidr_list *trusted, struct http_exchange *exchange,
			     bool is_child)
{
	const struct http_fields *fields = &exchange->request.fields;

	if (!trusted->count || !is_trusted(trusted, exchange->client)) {
		if (!is_child && http_fields_has(fields, HTTP_SURROGATE_CAPABILITY))
			ignore_surrogate(exchange);
		return true;
	}

	struct address *client = arena_allocate(&exchange->arena, sizeof(*client));

	if (!client)
		return false;
	*client = *exchange->client;
	if (!follow_hops(trusted, fields, client))
		return false;
	exchange->client = client;
	follow_scheme(exchange);
	return true;
}
