#include "edge/forward.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/random.h"
#include "zone/headers.h"

#define CDN_LOOP SLICE("CDN-Loop")
#define MAX_FORWARDS SLICE("Max-Forwards")

/* Beginnings of the names with which frameworks let a proxy overrule the request. */
static const struct slice proxy_claims[] = {
	SLICE_INIT("forwarded"),
	SLICE_INIT("x-forwarded-"),
	SLICE_INIT("x-real-ip"),
	SLICE_INIT("x-original-url"),
	SLICE_INIT("x-original-host"),
	SLICE_INIT("x-rewrite-url"),
	SLICE_INIT("surrogate-capability"),
};

void forward_identity_init(struct forward_identity *identity)
{
	snprintf(identity->text, sizeof(identity->text), "ringside-%016" PRIx64, random_u64());
}

static struct slice name_of(const struct forward_identity *identity)
{
	return slice_make(identity->text, sizeof(identity->text) - 1);
}

bool forward_is_loop(const struct forward_identity *identity, const struct http_request *request)
{
	struct slice name = name_of(identity);

	http_fields_for_each(field, &request->fields) {
		if (field->value.length >= name.length &&
		    (field->id == HTTP_VIA || slice_equal_nocase(field->name, CDN_LOOP)) &&
		    memmem(field->value.data, field->value.length, name.data, name.length))
			return true;
	}
	return false;
}

static bool is_proxy_claim(struct slice name)
{
	for (size_t i = 0; i < ARRAY_LENGTH(proxy_claims); i++)
		if (headers_may_start_with(name, proxy_claims[i]))
			return true;
	return false;
}

static void remove_proxy_claims(struct http_fields *fields)
{
	struct http_fields given = *fields;

	http_fields_init(fields, given.arena);
	http_fields_for_each(field, &given) {
		if (!is_proxy_claim(field->name))
			http_fields_append(fields, field);
	}
}

static struct slice via_protocol(enum http_version version)
{
	if (version == HTTP_VERSION_2)
		return SLICE("2 ");
	return version == HTTP_VERSION_1_0 ? SLICE("1.0 ") : SLICE("1.1 ");
}

void forward_stamp(const struct forward_identity *identity, struct http_request *outgoing,
		   const struct address *client, bool secure)
{
	struct http_fields *fields = &outgoing->fields;
	char text[ADDRESS_TEXT_BYTES];

	remove_proxy_claims(fields);
	http_fields_add(
		fields, HTTP_VIA,
		ARENA_JOIN(fields->arena, via_protocol(outgoing->version), name_of(identity)));
	http_fields_add_named(fields, CDN_LOOP, name_of(identity));
	if (client)
		http_fields_add(fields, HTTP_X_FORWARDED_FOR,
				arena_copy(fields->arena, address_format_host(client, text)));
	http_fields_add(fields, HTTP_X_FORWARDED_PROTO, secure ? SLICE("https") : SLICE("http"));
	if (outgoing->host.length)
		http_fields_add(fields, HTTP_X_FORWARDED_HOST, outgoing->host);
	http_fields_add(fields, HTTP_SURROGATE_CAPABILITY, SLICE("ringside=\"Surrogate/1.0\""));
}

bool forward_count_hop(struct http_request *request)
{
	struct http_fields *fields = &request->fields;
	uint64_t hops;

	if (!http_request_is(request, "OPTIONS") ||
	    !slice_to_u64(http_fields_get_named(fields, MAX_FORWARDS), &hops))
		return true;
	if (!hops)
		return false;
	http_fields_remove_named(fields, MAX_FORWARDS);
	http_fields_add_named(fields, MAX_FORWARDS, arena_decimal(fields->arena, hops - 1));
	return true;
}

void forward_adjust_vary(struct http_response *response)
{
	if (http_fields_list_has(&response->fields, HTTP_VARY, SLICE("X-Forwarded-For")))
		http_fields_set(&response->fields, HTTP_VARY, SLICE("*"));
}

void forward_hide_surrogate_fields(const struct http_request *request,
				   struct http_response *response)
{
	if (http_fields_has(&request->fields, HTTP_SURROGATE_CAPABILITY))
		return;
	http_fields_remove(&response->fields, HTTP_SURROGATE_CONTROL);
	http_fields_remove(&response->fields, HTTP_SURROGATE_KEY);
	http_fields_remove(&response->fields, HTTP_CACHE_TAG);
}
