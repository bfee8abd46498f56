#include "http/fields.h"

#define FIRST_CAPACITY 16

static_assert(HTTP_FIELD_ID_COUNT <= 64, "each known field needs a bit in `present`");

static const struct slice names[HTTP_FIELD_ID_COUNT] = {
#define X(id, name) [HTTP_##id] = SLICE_INIT(name),
	HTTP_KNOWN_FIELDS(X)
#undef X
};

/* For each length of name, a bit for every known field of that length. */
static uint64_t ids_by_length[32];

__attribute__((constructor)) static void index_names(void)
{
	for (unsigned id = HTTP_OTHER_FIELD + 1; id < HTTP_FIELD_ID_COUNT; id++) {
		assert(names[id].length < ARRAY_LENGTH(ids_by_length));
		ids_by_length[names[id].length] |= (uint64_t)1 << id;
	}
}

enum http_field_id http_field_identify(struct slice name)
{
	uint64_t ids = name.length < ARRAY_LENGTH(ids_by_length) ? ids_by_length[name.length] : 0;

	for (; ids; ids &= ids - 1)
		if (slice_equal_nocase(name, names[__builtin_ctzll(ids)]))
			return (enum http_field_id)__builtin_ctzll(ids);
	return HTTP_OTHER_FIELD;
}

struct slice http_field_name(enum http_field_id id)
{
	return names[id];
}

static struct slice present_value(const struct http_field *field)
{
	return field->value.data ? field->value : SLICE("");
}

struct slice http_fields_get(const struct http_fields *fields, enum http_field_id id)
{
	if (http_fields_has(fields, id))
		http_fields_for_each(field, fields)
			if (field->id == id)
				return present_value(field);
	return (struct slice){ 0 };
}

struct slice http_fields_get_named(const struct http_fields *fields, struct slice name)
{
	http_fields_for_each(field, fields)
		if (slice_equal_nocase(field->name, name))
			return present_value(field);
	return (struct slice){ 0 };
}

static bool make_room(struct http_fields *fields, uint32_t more)
{
	if (fields->count + more <= fields->capacity)
		return true;

	uint32_t capacity = MAX(fields->capacity * 2, fields->count + more + FIRST_CAPACITY / 2);

	capacity = MAX(capacity, FIRST_CAPACITY);

	struct http_field *items = arena_allocate(fields->arena, capacity * sizeof(*items));

	if (!items)
		return false;
	if (fields->count)
		memcpy(items, fields->items, fields->count * sizeof(*items));
	fields->items = items;
	fields->capacity = capacity;
	return true;
}

void http_fields_append(struct http_fields *fields, const struct http_field *field)
{
	if (!make_room(fields, 1))
		return;
	fields->items[fields->count++] = *field;
	fields->present |= (uint64_t)1 << field->id;
}

void http_fields_append_all(struct http_fields *fields, const struct http_fields *source)
{
	if (!source->count || !make_room(fields, source->count))
		return;
	memcpy(fields->items + fields->count, source->items,
	       source->count * sizeof(*source->items));
	fields->count += source->count;
	fields->present |= source->present;
}

void http_fields_add(struct http_fields *fields, enum http_field_id id, struct slice value)
{
	http_fields_append(fields, &(struct http_field){ names[id], value, id });
}

void http_fields_add_named(struct http_fields *fields, struct slice name, struct slice value)
{
	http_fields_append(fields, &(struct http_field){ name, value, http_field_identify(name) });
}

void http_fields_set(struct http_fields *fields, enum http_field_id id, struct slice value)
{
	http_fields_remove(fields, id);
	http_fields_add(fields, id, value);
}

/* `name` matters only for HTTP_OTHER_FIELD. */
static void remove_lines(struct http_fields *fields, enum http_field_id id, struct slice name)
{
	uint32_t kept = 0;

	if (!http_fields_has(fields, id))
		return;
	fields->present = 0;
	for (uint32_t i = 0; i < fields->count; i++) {
		struct http_field field = fields->items[i];

		if (field.id == id &&
		    (id != HTTP_OTHER_FIELD || slice_equal_nocase(field.name, name)))
			continue;
		fields->items[kept++] = field;
		fields->present |= (uint64_t)1 << field.id;
	}
	fields->count = kept;
}

void http_fields_remove(struct http_fields *fields, enum http_field_id id)
{
	remove_lines(fields, id, names[id]);
}

void http_fields_remove_named(struct http_fields *fields, struct slice name)
{
	remove_lines(fields, http_field_identify(name), name);
}

static void move_text(struct slice *text, char **room)
{
	if (text->length)
		memcpy(*room, text->data, text->length);
	text->data = *room;
	*room += text->length;
}

void http_fields_clone(struct http_fields *copy, const struct http_fields *source,
		       struct arena *arena)
{
	size_t size = 0;

	http_fields_for_each(field, source)
		size += field->name.length + field->value.length;
	http_fields_init(copy, arena);

	char *text = arena_allocate(arena, size);

	if (!text)
		return;
	http_fields_append_all(copy, source);
	for (uint32_t i = 0; i < copy->count; i++) {
		move_text(&copy->items[i].name, &text);
		move_text(&copy->items[i].value, &text);
	}
}

/* Removes the first Connection line and returns its value. */
static struct slice take_connection_line(struct http_fields *fields)
{
	for (uint32_t i = 0; i < fields->count; i++) {
		struct http_field field = fields->items[i];

		if (field.id != HTTP_CONNECTION)
			continue;
		fields->count--;
		memmove(&fields->items[i], &fields->items[i + 1],
			(fields->count - i) * sizeof(field));
		return present_value(&field);
	}
	fields->present &= ~((uint64_t)1 << HTTP_CONNECTION);
	return (struct slice){ 0 };
}

void http_fields_remove_hop_by_hop(struct http_fields *fields)
{
	static const enum http_field_id one_hop[] = {
		HTTP_KEEP_ALIVE, HTTP_PROXY_AUTHORIZATION, HTTP_PROXY_CONNECTION, HTTP_TE,
		HTTP_TRAILER,	 HTTP_TRANSFER_ENCODING,   HTTP_UPGRADE,
	};

	while (http_fields_has(fields, HTTP_CONNECTION)) {
		struct slice rest = take_connection_line(fields), name;

		while (http_list_next(&rest, &name))
			if (http_field_identify(name) != HTTP_CONNECTION)
				http_fields_remove_named(fields, name);
	}
	for (size_t i = 0; i < ARRAY_LENGTH(one_hop); i++)
		http_fields_remove(fields, one_hop[i]);
}

bool http_list_next(struct slice *rest, struct slice *member)
{
	while (rest->length) {
		bool quoted = false;
		size_t end = 0;

		for (; end < rest->length && (quoted || rest->data[end] != ','); end++) {
			if (rest->data[end] == '"')
				quoted = !quoted;
			else if (quoted && rest->data[end] == '\\' && end + 1 < rest->length)
				end++;
		}
		*member = slice_trim(slice_make(rest->data, end));
		*rest = slice_skip(*rest, MIN(end + 1, rest->length));
		if (member->length)
			return true;
	}
	return false;
}

bool http_fields_list_has(const struct http_fields *fields, enum http_field_id id,
			  struct slice member)
{
	if (!http_fields_has(fields, id))
		return false;
	http_fields_for_each(field, fields) {
		struct slice rest = field->value, candidate;

		while (field->id == id && http_list_next(&rest, &candidate))
			if (slice_equal_nocase(candidate, member))
				return true;
	}
	return false;
}
