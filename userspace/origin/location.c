#include "origin/location.h"

struct rewriter {
	const struct origin *origin;
	const struct http_request *request;
	struct arena *arena;
};

/* Splits off what precedes the path of "scheme://host/path" or "//host/path". */
static struct slice take_web_origin(struct slice *reference)
{
	struct slice web_origin = slice_make(reference->data, 0);

	if (http_has_prefix(*reference, SLICE("http://")))
		web_origin.length = strlen("http://");
	else if (http_has_prefix(*reference, SLICE("https://")))
		web_origin.length = strlen("https://");
	else if (slice_starts_with(*reference, SLICE("//")))
		web_origin.length = strlen("//");
	while (web_origin.length && web_origin.length < reference->length &&
	       !strchr("/?#", reference->data[web_origin.length]))
		web_origin.length++;
	*reference = slice_skip(*reference, web_origin.length);
	return web_origin;
}

/* False for a path outside the origin's prefix, which no client can ask for. */
static bool remove_prefix(const struct origin *origin, struct slice *path, struct arena *arena)
{
	if (!slice_starts_with(*path, origin->path_prefix))
		return false;

	struct slice rest = slice_skip(*path, origin->path_prefix.length);

	if (rest.length && !strchr("/?#", rest.data[0]))
		return false;
	*path = slice_starts_with(rest, SLICE("/")) ? rest : ARENA_JOIN(arena, SLICE("/"), rest);
	return true;
}

/* A browser would take what follows two slashes for a host. */
static struct slice as_reference(struct slice path, struct arena *arena)
{
	if (path.length > 1 && strchr("/\\\t", path.data[1]))
		return ARENA_JOIN(arena, SLICE("/."), path);
	return path;
}

/* Without a port, a name stands for the default one of either scheme. */
static bool is_authority(struct slice authority, const struct http_url *url, struct arena *arena)
{
	struct slice scheme = url->secure ? SLICE("https://") : SLICE("http://");
	struct http_url known;

	return authority.length &&
	       http_url_parse(&known, ARENA_JOIN(arena, scheme, authority), arena) &&
	       slice_equal(known.authority, url->authority);
}

/* Servers build a URL from their own name or the Host, and their own port or that of the Host. */
static bool names_origin(const struct rewriter *rewriter, const struct origin *origin,
			 const struct http_url *url)
{
	struct slice host = origin->host.length ? origin->host : rewriter->request->host;
	struct slice port = slice_skip(origin->authority, http_host_name(origin->authority).length);
	struct arena *arena = rewriter->arena;

	return is_authority(origin->authority, url, arena) || is_authority(host, url, arena) ||
	       (port.length &&
		is_authority(ARENA_JOIN(arena, http_host_name(host), port), url, arena));
}

/* The one that answered comes first, since they may share a Host and differ in their prefixes. */
static const struct origin *find_named(const struct rewriter *rewriter, const struct http_url *url)
{
	const struct origin_group *group = rewriter->origin->group;

	if (names_origin(rewriter, rewriter->origin, url))
		return rewriter->origin;
	for (size_t i = 0; i < group->count; i++)
		if (names_origin(rewriter, &group->origins[i], url))
			return &group->origins[i];
	return NULL;
}

/* A plain origin that names itself with https wants the client to use that. */
static struct slice rewrite_upgrade(const struct rewriter *rewriter, struct slice reference,
				    struct slice path)
{
	const struct http_request *request = rewriter->request;
	struct slice scheme = http_fields_get(&request->fields, HTTP_X_FORWARDED_PROTO);

	if (!slice_equal(scheme, SLICE("https")) && request->host.length)
		return ARENA_JOIN(rewriter->arena, SLICE("https://"), http_host_name(request->host),
				  path);
	/* If it is this node that is to use https, the client would be sent round in a circle. */
	return slice_equal(path, request->target) ? reference : as_reference(path, rewriter->arena);
}

static struct slice rewrite(const struct rewriter *rewriter, struct slice reference)
{
	const struct origin *origin = rewriter->origin;
	struct arena *arena = rewriter->arena;
	struct slice path = reference, web_origin = take_web_origin(&path), scheme = SLICE("");
	struct http_url url;

	if (!web_origin.length)
		return origin->path_prefix.length && remove_prefix(origin, &path, arena)
			       ? as_reference(path, arena)
			       : reference;
	if (web_origin.data[0] == '/')
		scheme = origin->tls ? SLICE("https:") : SLICE("http:");
	if (!http_url_parse(&url, ARENA_JOIN(arena, scheme, web_origin), arena))
		return reference;

	/* An origin that knows the public name also knows which scheme it wants. */
	bool is_public = is_authority(rewriter->request->host, &url, arena) ||
			 slice_equal(http_host_name(rewriter->request->host), url.authority);

	if (!is_public)
		origin = find_named(rewriter, &url);
	if (!origin || (is_public && !origin->path_prefix.length) ||
	    !remove_prefix(origin, &path, arena))
		return reference;
	if (is_public)
		return ARENA_JOIN(arena, web_origin, path);
	if (url.secure && !origin->tls)
		return rewrite_upgrade(rewriter, reference, path);
	return as_reference(path, arena);
}

/* Its value is like `5; url=/next`, perhaps with quotes around the URL. */
static struct slice rewrite_refresh(const struct rewriter *rewriter, struct slice value)
{
	struct slice rest = value, quote = SLICE("");

	while (rest.length && strchr("0123456789.;, \t", rest.data[0]))
		rest = slice_skip(rest, 1);
	if (http_has_prefix(rest, SLICE("url")))
		slice_cut(&rest, '=');
	rest = slice_trim(rest);
	if (rest.length > 1 && strchr("\"'", rest.data[0]) &&
	    rest.data[rest.length - 1] == rest.data[0]) {
		quote = slice_make(rest.data, 1);
		rest = slice_make(rest.data + 1, rest.length - 2);
	}
	if (!rest.length)
		return value;
	return ARENA_JOIN(rewriter->arena, slice_make(value.data, (size_t)(rest.data - value.data)),
			  rewrite(rewriter, rest), quote);
}

void origin_rewrite_locations(const struct origin *origin, const struct http_request *request,
			      struct http_fields *response)
{
	const struct rewriter rewriter = { origin, request, response->arena };

	for (uint32_t i = 0; i < response->count; i++) {
		struct http_field *field = &response->items[i];

		if (field->id == HTTP_LOCATION || field->id == HTTP_CONTENT_LOCATION)
			field->value = rewrite(&rewriter, field->value);
		else if (slice_equal_nocase(field->name, SLICE("Refresh")))
			field->value = rewrite_refresh(&rewriter, field->value);
	}
}
