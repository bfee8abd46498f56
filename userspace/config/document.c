#include "config/document.h"

#include <search.h>
#include <stdlib.h>
#include <xxhash.h>
#include <yaml.h>

#include "base/buffer.h"

const struct document_node document_nowhere = { .kind = DOCUMENT_MAPPING };

struct anchor {
	const char *name;
	const struct document_node *node;
	size_t value_count;
};

struct builder {
	const char *name;
	struct slice text;
	yaml_parser_t parser;
	yaml_event_t event;
	struct arena *arena;
	struct error *error;
	void *anchors;
	size_t value_count; /* as if every alias were written out */
};

/* One key of a mapping, for sorting. */
struct sorted_key {
	const struct document_node *key, *value;
	size_t position;
};

#define fail(builder, line, format, ...) \
	error_set((builder)->error, "%s:%u: " format, (builder)->name, line, ##__VA_ARGS__)

static unsigned line_of(yaml_mark_t mark)
{
	return (unsigned)mark.line + 1;
}

static bool fail_for_memory(struct builder *builder)
{
	return fail(builder, line_of(builder->event.start_mark), "out of memory");
}

/* libyaml gives only an offset for bytes that it cannot decode. */
static bool fail_to_decode(struct builder *builder)
{
	size_t end = MIN(builder->parser.problem_offset, builder->text.length);
	unsigned line = 1;

	for (size_t i = 0; i < end; i++)
		line += builder->text.data[i] == '\n';
	return fail(builder, line, "%s; save the file as UTF-8 text", builder->parser.problem);
}

static const char *syntax_hint(const struct builder *builder)
{
	const yaml_parser_t *parser = &builder->parser;
	const char *context = parser->context ?: "";

	if (memmem(builder->text.data, builder->text.length, "\xc2\xa0", 2))
		return "; replace the file's no-break spaces with plain ones";
	if (slice_starts_with(builder->text, SLICE("```")))
		return "; remove the ``` lines that were copied with the example";
	if (strstr(context, "an alias"))
		return "; put a value that starts with * in quotes";
	if (strstr(parser->problem, "cannot start any token") || strstr(parser->problem, "tab"))
		return "; indent with spaces, not tabs, and quote a value that starts with @ or %";
	if (strstr(parser->problem, "not find expected") ||
	    strstr(parser->problem, "mapping values"))
		return "; check the indentation, and put values such as \"[::]:80\" in quotes";
	return "";
}

static bool advance(struct builder *builder)
{
	const yaml_parser_t *parser = &builder->parser;

	yaml_event_delete(&builder->event);
	if (yaml_parser_parse(&builder->parser, &builder->event))
		return true;
	if (!parser->problem)
		return fail_for_memory(builder);
	if (parser->error == YAML_READER_ERROR)
		return fail_to_decode(builder);
	if (parser->context && parser->context_mark.line != parser->problem_mark.line)
		return fail(builder, line_of(parser->problem_mark), "%s %s from line %u%s",
			    parser->problem, parser->context, line_of(parser->context_mark),
			    syntax_hint(builder));
	return fail(builder, line_of(parser->problem_mark), "%s%s", parser->problem,
		    syntax_hint(builder));
}

static int compare_anchors(const void *a, const void *b)
{
	return strcmp(((const struct anchor *)a)->name, ((const struct anchor *)b)->name);
}

static bool add_anchor(struct builder *builder, struct anchor anchor)
{
	struct anchor *copy = arena_allocate(builder->arena, sizeof(*copy));

	if (!copy)
		return fail_for_memory(builder);
	*copy = anchor;

	struct anchor **slot = tsearch(copy, &builder->anchors, compare_anchors);

	if (!slot)
		return fail_for_memory(builder);
	**slot = anchor;
	return true;
}

static bool count_values(struct builder *builder, size_t count)
{
	builder->value_count += count;
	return builder->value_count <= DOCUMENT_MAX_VALUES ||
	       fail(builder, line_of(builder->event.start_mark),
		    "more than %d values, counting each use of an alias", DOCUMENT_MAX_VALUES);
}

/* An anchor is known only once its node is complete, so no node can contain itself. */
static bool follow_alias(struct builder *builder, const struct document_node **result)
{
	struct anchor wanted = { .name = (const char *)builder->event.data.alias.anchor };
	struct anchor **found = tfind(&wanted, &builder->anchors, compare_anchors);

	if (!found)
		return fail(builder, line_of(builder->event.start_mark),
			    "the alias *%s has no complete anchor before it", wanted.name);
	*result = (*found)->node;
	return count_values(builder, (*found)->value_count);
}

static bool build_text(struct builder *builder, struct document_node *node)
{
	const yaml_event_t *event = &builder->event;
	struct slice text = slice_make(event->data.scalar.value, event->data.scalar.length);
	bool is_null = event->data.scalar.style == YAML_PLAIN_SCALAR_STYLE &&
		       (!text.length || slice_equal(text, SLICE("~")) ||
			slice_equal_nocase(text, SLICE("null")));

	if (memchr(text.data, '\0', text.length))
		return fail(builder, node->line, "a value holds a NUL character");
	node->kind = is_null ? DOCUMENT_NOTHING : DOCUMENT_TEXT;
	node->text = arena_copy(builder->arena, text);
	return !builder->arena->overflowed || fail_for_memory(builder);
}

static bool keep_items(struct builder *builder, struct document_node *node,
		       const struct buffer *items)
{
	size_t size = buffer_length(items);

	node->count = size / sizeof(void *);
	node->items = arena_allocate(builder->arena, size);
	if (items->failed || !node->items)
		return fail_for_memory(builder);
	if (size)
		memcpy(node->items, buffer_slice(items).data, size);
	return true;
}

static int compare_entries(const void *first, const void *second)
{
	const struct sorted_key *a = first, *b = second;

	return strcmp(a->key->text.data, b->key->text.data) ?: (a->position > b->position ? 1 : -1);
}

/* Of equal keys the first stays; among the first `own_count` items they are an error. */
static bool drop_repeated_keys(struct builder *builder, struct document_node *node,
			       size_t own_count)
{
	size_t count = node->count / 2, kept = 0;
	struct sorted_key *entries = calloc(count + 1, sizeof(*entries));
	bool ok = true;

	if (!entries)
		return fail_for_memory(builder);
	for (size_t i = 0; i < count; i++)
		entries[i] =
			(struct sorted_key){ node->items[2 * i], node->items[2 * i + 1], 2 * i };
	qsort(entries, count, sizeof(*entries), compare_entries);
	for (size_t i = 1; i < count && ok; i++) {
		const struct document_node *first = entries[i - 1].key, *second = entries[i].key;

		if (!slice_equal(first->text, second->text))
			continue;
		if (entries[i].position < own_count)
			ok = fail(builder, second->line, "\"%s\" is already set on line %u",
				  second->text.data, first->line);
		node->items[entries[i].position] = NULL;
	}
	free(entries);
	for (size_t i = 0; i < node->count; i += 2) {
		if (!node->items[i] || slice_equal(node->items[i]->text, SLICE("<<")))
			continue;
		node->items[kept++] = node->items[i];
		node->items[kept++] = node->items[i + 1];
	}
	node->count = kept;
	return ok;
}

static bool append_merged(struct builder *builder, const struct document_node *merged,
			  struct buffer *items)
{
	bool is_list = merged->kind == DOCUMENT_LIST;

	for (size_t i = 0; i < (is_list ? merged->count : 1); i++) {
		const struct document_node *source = is_list ? merged->items[i] : merged;

		if (source->kind != DOCUMENT_MAPPING)
			return fail(builder, source->line, "<< takes a mapping or a list of them");
		buffer_append(items, slice_make(source->items, source->count * sizeof(void *)));
	}
	return true;
}

static bool finish_mapping(struct builder *builder, struct document_node *node,
			   struct buffer *items)
{
	size_t own_count = node->count;

	for (size_t i = 0; i < own_count; i += 2)
		if (node->items[i]->kind != DOCUMENT_TEXT)
			return fail(builder, node->items[i]->line,
				    "a key must be text; put values such as \"[::]:80\" in quotes");

	const struct document_node *merged = document_find(node, "<<");

	if (merged && !(append_merged(builder, merged, items) && keep_items(builder, node, items)))
		return false;
	return drop_repeated_keys(builder, node, own_count);
}

static bool build(struct builder *builder, unsigned depth, const struct document_node **result);

/* NOLINTNEXTLINE(misc-no-recursion): bounded by DOCUMENT_MAX_DEPTH */
static bool build_collection(struct builder *builder, unsigned depth, struct document_node *node)
{
	bool is_list = builder->event.type == YAML_SEQUENCE_START_EVENT;
	yaml_event_type_t end = is_list ? YAML_SEQUENCE_END_EVENT : YAML_MAPPING_END_EVENT;
	struct buffer items = { 0 };
	bool ok = advance(builder);

	node->kind = is_list ? DOCUMENT_LIST : DOCUMENT_MAPPING;
	while (ok && builder->event.type != end) {
		const struct document_node *item = NULL;

		ok = build(builder, depth + 1, &item) && advance(builder);
		buffer_append(&items, slice_make(&item, sizeof(void *)));
	}
	ok = ok && keep_items(builder, node, &items) &&
	     (is_list || finish_mapping(builder, node, &items));
	buffer_release(&items);
	return ok;
}

/* Builds the node that the current event starts, and stops on its last event. */
/* NOLINTNEXTLINE(misc-no-recursion): bounded by DOCUMENT_MAX_DEPTH */
static bool build(struct builder *builder, unsigned depth, const struct document_node **result)
{
	const yaml_event_t *event = &builder->event;

	if (event->type == YAML_ALIAS_EVENT)
		return follow_alias(builder, result);

	/* The events of all three kinds of node begin with the same two members. */
	const char *tag = (const char *)event->data.scalar.tag;
	const char *anchor = (const char *)event->data.scalar.anchor;
	struct document_node *node = arena_allocate_zeroed(builder->arena, sizeof(*node));
	size_t before = builder->value_count;

	if (!node)
		return fail_for_memory(builder);
	*result = node;
	node->line = line_of(event->start_mark);
	if (depth > DOCUMENT_MAX_DEPTH)
		return fail(builder, node->line, "nested more than %d deep", DOCUMENT_MAX_DEPTH);
	if (tag && strcmp(tag, YAML_STR_TAG) != 0)
		return fail(builder, node->line,
			    "tags are not supported; put a value that starts with ! in quotes");
	if (anchor)
		anchor = arena_copy(builder->arena, slice_from_string(anchor)).data;
	if (!count_values(builder, 1))
		return false;
	if (event->type == YAML_SCALAR_EVENT ? !build_text(builder, node)
					     : !build_collection(builder, depth, node))
		return false;
	return !anchor ||
	       add_anchor(builder, (struct anchor){ anchor, node, builder->value_count - before });
}

static bool build_stream(struct builder *builder, const struct document_node **root)
{
	while (advance(builder)) {
		const struct document_node *node;

		if (builder->event.type == YAML_STREAM_END_EVENT)
			return *root || fail(builder, 1U, "the file holds no settings");
		if (builder->event.type != YAML_DOCUMENT_START_EVENT)
			continue;
		if (!advance(builder) || !build(builder, 0, &node))
			return false;
		if (node->kind == DOCUMENT_NOTHING)
			continue;
		if (*root)
			return fail(builder, node->line,
				    "a second document starts; remove the ---");
		*root = node;
	}
	return false;
}

/* libyaml knows UTF-16 only by its byte-order mark; a file starts with an ASCII character. */
static void detect_unmarked_utf16(yaml_parser_t *parser, struct slice text)
{
	if (text.length >= 2 && !text.data[0] != !text.data[1])
		yaml_parser_set_encoding(parser, text.data[0] ? YAML_UTF16LE_ENCODING
							      : YAML_UTF16BE_ENCODING);
}

static void leave_in_arena(void *anchor)
{
	(void)anchor;
}

const struct document_node *document_parse(const char *name, struct slice text, struct arena *arena,
					   struct error *error)
{
	struct builder builder = { .name = name, .text = text, .arena = arena, .error = error };
	const struct document_node *root = NULL;

	if (!yaml_parser_initialize(&builder.parser)) {
		fail_for_memory(&builder);
		return NULL;
	}
	yaml_parser_set_input_string(&builder.parser, (const unsigned char *)(text.data ?: ""),
				     text.length);
	detect_unmarked_utf16(&builder.parser, text);
	if (!build_stream(&builder, &root))
		root = NULL;
	tdestroy(builder.anchors, leave_in_arena);
	yaml_event_delete(&builder.event);
	yaml_parser_delete(&builder.parser);
	return root;
}

const struct document_node *document_find(const struct document_node *mapping, const char *key)
{
	for (size_t i = 0; mapping->kind == DOCUMENT_MAPPING && i < mapping->count; i += 2)
		if (strcmp(mapping->items[i]->text.data, key) == 0)
			return mapping->items[i + 1];
	return NULL;
}

/* NOLINTNEXTLINE(misc-no-recursion): a document's depth is bounded */
uint64_t document_digest(const struct document_node *node)
{
	size_t step = node->kind == DOCUMENT_MAPPING ? 2 : 1;
	uint64_t digest = XXH3_64bits_withSeed(node->text.data, node->text.length, node->kind);

	for (size_t i = 0; i < node->count; i += step) {
		uint64_t place = step == 2 ? document_digest(node->items[i]) : i;
		uint64_t item = document_digest(node->items[i + step - 1]);

		digest += XXH3_64bits_withSeed(&item, sizeof(item), place);
	}
	return digest;
}
