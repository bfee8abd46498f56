#include "zone/access/tokens.h"

#include "zone/cookies.h"
#include "zone/query.h"

static size_t length_before_path(struct slice text)
{
	size_t length = 0;

	while (length < text.length && text.data[length] != '/' && text.data[length] != '?')
		length++;
	return length;
}

struct slice tokens_path_prefix(struct slice target)
{
	size_t start = strlen(TOKENS_PATH_PREFIX);

	if (!slice_starts_with(target, SLICE(TOKENS_PATH_PREFIX)))
		return SLICE("");
	return slice_make(target.data, start + length_before_path(slice_skip(target, start)));
}

struct slice tokens_strip_target(const struct zone *zone, struct slice target,
				 struct slice *path_token, struct arena *arena)
{
	/* A base URL that ends in a slash is often joined to a path that starts with one. */
	while (zone->has_path_tokens && slice_starts_with(target, SLICE("//")))
		target = slice_skip(target, 1);
	while (zone->has_path_tokens && slice_starts_with(target, SLICE(TOKENS_PATH_PREFIX))) {
		target = slice_skip(target, strlen(TOKENS_PATH_PREFIX));
		*path_token = slice_make(target.data, length_before_path(target));
		target = slice_skip(target, path_token->length);
		if (!slice_starts_with(target, SLICE("/")))
			target = ARENA_JOIN(arena, SLICE("/"), target);
	}
	return query_remove(target, &zone->token_parameters, arena);
}

struct slice tokens_url_host(struct slice url)
{
	struct slice rest = url;

	slice_cut(&rest, ':');
	if (!slice_starts_with(rest, SLICE("//")))
		return slice_make(url.data, 0);
	rest = slice_skip(rest, 2);
	return slice_make(rest.data, length_before_path(rest));
}

struct slice tokens_strip_url(const struct zone *zone, struct slice url, struct arena *arena)
{
	if (!url.length)
		return url;

	struct slice host = tokens_url_host(url), path_token;
	struct slice start = slice_make(url.data, (size_t)(host.data + host.length - url.data));
	struct slice target = slice_skip(url, start.length);
	struct slice stripped = tokens_strip_target(zone, target, &path_token, arena);

	return stripped.length == target.length ? url : ARENA_JOIN(arena, start, stripped);
}

void tokens_strip_fields(const struct zone *zone, struct http_fields *fields)
{
	cookies_remove(fields, &zone->token_cookies);
	for (uint32_t i = 0; http_fields_has(fields, HTTP_REFERER) && i < fields->count; i++) {
		struct http_field *field = &fields->items[i];

		if (field->id == HTTP_REFERER)
			field->value = tokens_strip_url(zone, field->value, fields->arena);
	}
}
