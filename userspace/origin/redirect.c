#include "origin/redirect.h"

static bool is_among(struct slice name, const char *names)
{
	for (struct slice rest = slice_from_string(names); rest.length;)
		if (slice_equal_nocase(slice_cut(&rest, ' '), name))
			return true;
	return false;
}

static bool is_redirect(unsigned status)
{
	return (status >= 301 && status <= 303) || status == 307 || status == 308;
}

static bool is_listed(const struct origin_redirect_policy *policy, const struct http_url *url)
{
	struct slice name = http_host_name(url->authority);

	for (size_t i = 0; i < policy->host_count; i++) {
		const struct origin_host_pattern *host = &policy->hosts[i];

		if ((!host->port || host->port == url->port) &&
		    (host->name.data[0] == '.' ? slice_ends_with(name, host->name)
					       : slice_equal(name, host->name)))
			return true;
	}
	return false;
}

static bool is_own(const struct origin_redirect_policy *policy, struct slice name, bool wholly)
{
	for (size_t i = 0; i < policy->own_field_count; i++)
		if (slice_equal_nocase(policy->own_fields[i].name, name) &&
		    (!wholly || policy->own_fields[i].is_replaced))
			return true;
	return false;
}

static bool is_clients_credential(const struct origin_redirect_policy *policy,
				  const struct http_field *field)
{
	return (field->id == HTTP_AUTHORIZATION || field->id == HTTP_PROXY_AUTHORIZATION ||
		field->id == HTTP_COOKIE) &&
	       !is_own(policy, field->name, true);
}

/* Any other field may be a credential, the client's or the zone's, under a name of its own. */
static bool may_go_away(const struct origin_redirect_policy *policy, const struct http_field *field)
{
	static const char names[] = "Accept Accept-Encoding Accept-Language Cache-Control CDN-Loop "
				    "If-Match If-Modified-Since If-None-Match If-Range "
				    "If-Unmodified-Since Range User-Agent Via";

	return is_among(field->name, names) && !is_own(policy, field->name, false);
}

static bool governs_caching(enum http_field_id id)
{
	return id == HTTP_CACHE_CONTROL || id == HTTP_CDN_CACHE_CONTROL ||
	       id == HTTP_SURROGATE_CONTROL;
}

/* Whether any field for caches has the directive, with no value or with one that is not 0. */
static bool says(const struct http_fields *response, const char *directive)
{
	http_fields_for_each(field, response) {
		struct slice rest = field->value, member;
		uint64_t value;

		while (governs_caching(field->id) && http_list_next(&rest, &member))
			if (slice_equal_nocase(slice_cut(&member, '='),
					       slice_from_string(directive)) &&
			    !(slice_to_u64(member, &value) && !value))
				return true;
	}
	return false;
}

/* Where one user is sent says nothing of where the next would be, unless the origin says so. */
static bool is_personal(const struct origin_redirect_policy *policy,
			const struct http_fields *request, const struct http_fields *response)
{
	if (says(response, "public") || says(response, "s-maxage"))
		return false;
	http_fields_for_each(field, request)
		if (is_clients_credential(policy, field) &&
		    (field->id != HTTP_COOKIE || !says(response, "max-age")))
			return true;
	return false;
}

static void inherit(struct redirect_trail *trail, const struct http_fields *redirect,
		    struct slice tag_header, struct arena *arena)
{
	if (!trail->count)
		http_fields_init(&trail->inherited, arena);
	http_fields_for_each(field, redirect) {
		enum http_field_id id = slice_equal_nocase(field->name, tag_header)
						? HTTP_SURROGATE_KEY
						: field->id;
		bool is_origins_own =
			id == HTTP_SET_COOKIE || id == HTTP_SURROGATE_KEY || id == HTTP_CACHE_TAG;

		if (id == HTTP_VARY || (is_origins_own && !trail->is_away))
			http_fields_add(&trail->inherited, id, arena_copy(arena, field->value));
	}
	trail->is_private |= says(redirect, "private");
	trail->is_unstorable |= says(redirect, "no-store");
}

/*
 * A folder's index needs the slash in the client's own URL: its relative links start there, and an
 * access rule for all that is in the folder does not cover the name without it.
 */
static bool only_adds_slash(struct slice from, struct slice to)
{
	from = slice_cut(&from, '?');
	to = slice_cut(&to, '?');
	return to.length == from.length + 1 && slice_starts_with(to, from) &&
	       slice_ends_with(to, SLICE("/"));
}

bool redirect_follow(struct redirect_trail *trail, const struct origin *origin, struct slice target,
		     const struct http_request *request, const struct http_response *response,
		     struct arena *arena)
{
	const struct origin_redirect_policy *policy = &origin->group->redirects;

	if (!policy->host_count || !is_redirect(response->status) ||
	    !http_request_is_read(request) || request->content_length || request->upgrade.length)
		return false;

	struct slice location = http_fields_get(&response->fields, HTTP_LOCATION);
	struct http_url url, base = {
		.secure = origin->tls != NULL,
		.authority = arena_copy(arena, origin->authority),
		.hostname = arena_copy(arena, slice_from_string(origin->name.hostname)),
		.port = origin->name.port,
		.target = target,
	};

	/* What was asked for under a verified certificate is not taken from just anyone. */
	if (!location.length || location.length > HTTP_MAX_TARGET_BYTES ||
	    !http_url_resolve(&url, &base, arena_copy(arena, location), arena) ||
	    !is_listed(policy, &url) || (base.secure && !url.secure) ||
	    (!trail->count && only_adds_slash(target, url.target)))
		return false;
	inherit(trail, &response->fields, policy->tag_header, arena);
	trail->is_private |=
		!trail->count && is_personal(policy, &request->fields, &response->fields);
	trail->is_away |= url.secure != base.secure || !slice_equal(url.authority, base.authority);
	trail->url = url;
	trail->count++;
	return true;
}

void redirect_address(const struct redirect_trail *trail, const struct origin_group *group,
		      struct http_request *request, struct arena *arena)
{
	const struct http_fields given = request->fields;

	request->target = trail->url.target;
	http_fields_init(&request->fields, arena);
	http_fields_for_each(field, &given)
		if (trail->is_away ? may_go_away(&group->redirects, field)
				   : !is_clients_credential(&group->redirects, field))
			http_fields_append(&request->fields, field);
}

bool redirect_may_have_expired(const struct redirect_trail *trail, unsigned status)
{
	return trail->is_away && (status == 400 || status == 401 || status == 403 || status == 410);
}

/* Another host must not speak for the zone's, nor give its signed link away. */
static void remove_claims(struct http_fields *fields)
{
	static const char names[] = "Alt-Svc Clear-Site-Data Content-Location NEL Report-To "
				    "Set-Cookie Strict-Transport-Security WWW-Authenticate";
	const struct http_fields given = *fields;

	http_fields_init(fields, given.arena);
	http_fields_for_each(field, &given)
		if (!is_among(field->name, names))
			http_fields_append(fields, field);
}

void redirect_present(const struct redirect_trail *trail, const struct origin_group *group,
		      struct http_response *response)
{
	struct http_fields *fields = &response->fields;

	if (trail->is_away)
		remove_claims(fields);
	http_fields_append_all(fields, &trail->inherited);
	if (group->redirects.is_public && (response->status < 300 || response->status == 304)) {
		if (!http_fields_list_has(fields, HTTP_CACHE_CONTROL, SLICE("public")))
			http_fields_add(fields, HTTP_CACHE_CONTROL, SLICE("public"));
	} else if (trail->is_private || trail->is_unstorable) {
		bool is_unstorable = trail->is_unstorable || says(fields, "no-store");

		http_fields_remove(fields, HTTP_CDN_CACHE_CONTROL);
		http_fields_remove(fields, HTTP_SURROGATE_CONTROL);
		http_fields_set(fields, HTTP_CACHE_CONTROL,
				is_unstorable ? SLICE("no-store") : SLICE("private"));
	}
}
