#include "zone/query.h"

#include <stdlib.h>

#include "zone/path.h"
#include "zone/pattern.h"

struct parameter {
	struct slice text, name;
};

static struct slice name_of(struct slice parameter)
{
	return slice_cut(&parameter, '=');
}

struct slice query_get(struct slice query, struct slice name)
{
	while (query.length) {
		struct slice parameter = slice_cut(&query, '&');

		if (parameter.length > name.length && slice_equal_nocase(name_of(parameter), name))
			return slice_skip(parameter, name.length + 1);
	}
	return (struct slice){ 0 };
}

static char *append(char *end, char separator, struct slice parameter)
{
	*end++ = separator;
	return parameter.length ? mempcpy(end, parameter.data, parameter.length) : end;
}

static struct slice remove_where(struct slice target, const struct slice_list *names,
				 bool (*goes)(const struct slice_list *names,
					      struct slice parameter),
				 struct arena *arena)
{
	struct slice query = target, path = slice_cut(&query, '?');
	bool removed = false;

	if (!query.length || !names->count)
		return target;

	char *start = arena_allocate(arena, target.length);

	if (!start)
		return path;

	char *path_end = mempcpy(start, path.data, path.length), *end = path_end;

	while (query.length) {
		struct slice parameter = slice_cut(&query, '&');

		if (goes(names, parameter))
			removed = true;
		else
			end = append(end, end == path_end ? '?' : '&', parameter);
	}
	return removed ? slice_make(start, (size_t)(end - start)) : target;
}

static bool is_named(const struct slice_list *names, struct slice parameter)
{
	return names_include(names, name_of(parameter));
}

struct slice query_remove(struct slice target, const struct slice_list *names, struct arena *arena)
{
	return remove_where(target, names, is_named, arena);
}

/* Some origins also split at ";", and would find another parameter behind it. */
static bool is_ignored(const struct slice_list *patterns, struct slice parameter)
{
	return patterns_match(patterns, name_of(parameter), PATTERN_EXACT_CASE) &&
	       !memchr(parameter.data, ';', parameter.length);
}

struct slice query_ignore(struct slice target, const struct slice_list *patterns,
			  struct arena *arena)
{
	return remove_where(target, patterns, is_ignored, arena);
}

static bool is_one_of(char c, const char *set)
{
	return c && strchr(set, c);
}

/* PHP ends a name at a NUL and skips its first spaces, and Rack skips its first brackets. */
static struct slice loose_name(struct slice parameter, struct arena *arena)
{
	struct slice decoded = path_decode(name_of(parameter), arena);
	struct slice name = slice_cut(&decoded, '\0');

	while (name.length && is_one_of(name.data[0], " +[]"))
		name = slice_skip(name, 1);
	return name;
}

/* "v[]" and "v]" can both be "v". */
static struct slice stem_of(struct slice name)
{
	name = slice_cut(&name, '[');
	return slice_cut(&name, ']');
}

/* PHP reads each of these as an underscore. */
static char loose_letter(char c)
{
	return is_one_of(c, " +.[") ? '_' : ascii_lower(c);
}

static int compare_loosely(struct slice a, struct slice b)
{
	for (size_t i = 0; i < MIN(a.length, b.length); i++)
		if (loose_letter(a.data[i]) != loose_letter(b.data[i]))
			return (uint8_t)loose_letter(a.data[i]) - (uint8_t)loose_letter(b.data[i]);
	return (a.length > b.length) - (a.length < b.length);
}

/* A parameter that an origin could take for a listed one must be in the key, or it could poison. */
static bool may_be_listed(const struct slice_list *names, struct slice parameter,
			  struct arena *arena)
{
	while (parameter.length) {
		struct slice part = slice_cut(&parameter, ';');
		struct slice name = loose_name(part, arena), stem = stem_of(name);

		if (names_include(names, path_decode(name_of(part), arena)))
			return true;
		for (size_t i = 0; i < names->count; i++)
			if (!compare_loosely(names->items[i], name) ||
			    !compare_loosely(names->items[i], stem))
				return true;
	}
	return false;
}

/* The order among those of one name has meaning, so it is kept. */
static int compare_parameters(const void *first, const void *second)
{
	const struct parameter *a = first, *b = second;

	return compare_loosely(a->name, b->name) ?: (a->text.data < b->text.data ? -1 : 1);
}

struct slice query_select(struct slice target, const struct slice_list *names, struct arena *arena)
{
	struct slice query = target, path = slice_cut(&query, '?');
	size_t count = 0;

	for (struct slice rest = query; rest.length;)
		count += slice_cut(&rest, '&').length > 0;
	if (!count)
		return path;

	struct parameter *kept = arena_allocate(arena, count * sizeof(*kept));
	char *start = arena_allocate(arena, target.length);

	if (!kept || !start)
		return target;
	for (count = 0; query.length;) {
		struct slice text = slice_cut(&query, '&');

		if (text.length && (!names->count || may_be_listed(names, text, arena)))
			kept[count++] =
				(struct parameter){ text, stem_of(loose_name(text, arena)) };
	}
	qsort(kept, count, sizeof(*kept), compare_parameters);

	char *end = mempcpy(start, path.data, path.length);

	for (size_t i = 0; i < count; i++)
		end = append(end, i ? '&' : '?', kept[i].text);
	return slice_make(start, (size_t)(end - start));
}

struct slice query_add(struct slice target, struct slice name, struct slice value,
		       struct arena *arena)
{
	struct slice query = target, path = slice_cut(&query, '?');

	return ARENA_JOIN(arena, path, SLICE("?"), query, slice_make("&", query.length > 0), name,
			  SLICE("="), value);
}
