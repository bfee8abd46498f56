#include "cache/manifest/mpd.h"

#include <ctype.h>
#include <expat.h>
#include <time.h>

#include "base/buffer.h"

#define MAX_DEPTH 32
#define MAX_VALUE_BYTES (8 * KIB)
#define SECOND_US 1000000LL
#define DAY_US (86400 * SECOND_US)
#define MAX_DURATION_US (365000 * DAY_US)
#define SPACES " \t\r\n"

#define X(id, name) name,
static const char *const element_names[] = { MPD_ELEMENTS(X) };
static const char *const attribute_names[] = { MPD_ATTRIBUTES(X) };
#undef X

struct mpd_value {
	struct mpd_value *next;
	enum mpd_attribute attribute;
	uint32_t length;
	char text[];
};

struct open_element {
	struct mpd_element *element; /* NULL if it is of no interest */
	enum mpd_kind kind;
	struct mpd_element *last_children[MPD_KIND_COUNT];
};

struct builder {
	XML_Parser parser;
	struct arena *arena;
	const char *fault;
	struct mpd_element document;
	struct open_element open[MAX_DEPTH + 1]; /* the first is the document */
	size_t depth;
	struct buffer text;
};

static bool is_among(char c, const char *set)
{
	return c && strchr(set, c);
}

static struct slice trim(struct slice text)
{
	while (text.length && is_among(text.data[0], SPACES))
		text = slice_skip(text, 1);
	while (text.length && is_among(text.data[text.length - 1], SPACES))
		text.length--;
	return text;
}

static bool take(struct slice *text, struct slice prefix)
{
	bool is_there = slice_starts_with(*text, prefix);

	*text = slice_skip(*text, is_there ? prefix.length : 0);
	return is_there;
}

static bool skip_past(struct slice *text, struct slice end)
{
	const char *found = memmem(text->data, text->length, end.data, end.length);

	if (found)
		*text = slice_skip(*text, (size_t)(found - text->data) + end.length);
	return found;
}

bool mpd_find_root(struct slice start, struct slice *name)
{
	*name = SLICE("");
	take(&start, SLICE("\xef\xbb\xbf"));
	for (;;) {
		while (start.length && is_among(start.data[0], SPACES))
			start = slice_skip(start, 1);

		bool is_comment = take(&start, SLICE("<!--"));

		if (!is_comment && !take(&start, SLICE("<?")))
			break;
		if (!skip_past(&start, is_comment ? SLICE("-->") : SLICE("?>")))
			return false;
	}
	if (!take(&start, SLICE("<!DOCTYPE ")) && !take(&start, SLICE("<")))
		return start.length;
	for (size_t i = 0, first = 0; i < start.length; i++) {
		if (start.data[i] == ':')
			first = i + 1;
		if (is_among(start.data[i], SPACES "/>[")) {
			*name = slice_make(start.data + first, i - first);
			return true;
		}
	}
	return false;
}

/* `count` if it is not there. */
static size_t find_name(const char *name, const char *const *names, size_t count)
{
	size_t index = 0;

	while (index < count && strcmp(name, names[index]) != 0)
		index++;
	return index;
}

static void stop(struct builder *builder, const char *fault)
{
	builder->fault = builder->fault ?: fault;
	XML_StopParser(builder->parser, XML_FALSE);
}

static void *allocate(struct builder *builder, size_t size)
{
	void *memory = arena_allocate_zeroed(builder->arena, size);

	if (!memory)
		stop(builder, "it has too many elements");
	return memory;
}

static void keep_attributes(struct builder *builder, struct mpd_element *element,
			    const char **attributes)
{
	for (; *attributes && !builder->fault; attributes += 2) {
		size_t attribute = find_name(attributes[0], attribute_names, MPD_ATTRIBUTE_COUNT);
		struct slice text = trim(slice_from_string(attributes[1]));

		if (attribute == MPD_ATTRIBUTE_COUNT)
			continue;
		if (text.length > MAX_VALUE_BYTES) {
			stop(builder, "an attribute is over 8 KiB");
			return;
		}

		struct mpd_value *value = allocate(builder, sizeof(*value) + text.length + 1);

		if (!value)
			return;
		value->next = element->values;
		value->attribute = attribute;
		value->length = (uint32_t)text.length;
		memcpy(value->text, text.data, text.length);
		element->values = value;
	}
}

static struct mpd_element *add_child(struct builder *builder, struct open_element *parent,
				     enum mpd_kind kind)
{
	struct mpd_element *child = allocate(builder, sizeof(*child));

	if (!parent->element->children)
		parent->element->children = allocate(builder, sizeof(parent->last_children));
	if (!child || !parent->element->children)
		return NULL;
	if (parent->last_children[kind])
		parent->last_children[kind]->next = child;
	else
		parent->element->children[kind] = child;
	return parent->last_children[kind] = child;
}

static void open_element(void *context, const char *name, const char **attributes)
{
	struct builder *builder = context;

	if (builder->depth == MAX_DEPTH)
		stop(builder, "its elements are nested too deeply");
	if (builder->fault)
		return;

	const char *colon = strchr(name, ':');
	size_t kind = find_name(colon ? colon + 1 : name, element_names, MPD_KIND_COUNT);
	struct open_element *parent = &builder->open[builder->depth++], *own = parent + 1;

	*own = (struct open_element){ .kind = kind };
	if (parent->element && kind != MPD_KIND_COUNT)
		own->element = add_child(builder, parent, kind);
	if (own->element)
		keep_attributes(builder, own->element, attributes);
}

static void add_text(void *context, const char *text, int length)
{
	struct builder *builder = context;

	if (builder->open[builder->depth].kind != MPD_BASE_URL)
		return;
	buffer_append(&builder->text, slice_make(text, (size_t)length));
	if (buffer_length(&builder->text) > MAX_VALUE_BYTES)
		stop(builder, "a BaseURL is over 8 KiB");
}

static void close_element(void *context, const char *name __attribute__((unused)))
{
	struct builder *builder = context;

	if (builder->fault)
		return;

	const struct open_element *own = &builder->open[builder->depth--];

	if (own->kind != MPD_BASE_URL)
		return;
	if (own->element)
		own->element->text = arena_copy(builder->arena, trim(buffer_slice(&builder->text)));
	if (builder->text.failed || builder->arena->overflowed)
		stop(builder, "out of memory");
	buffer_release(&builder->text);
}

static void refuse_doctype(void *context, const char *name __attribute__((unused)),
			   const char *system_id __attribute__((unused)),
			   const char *public_id __attribute__((unused)),
			   int has_subset __attribute__((unused)))
{
	stop(context, "it has a DOCTYPE");
}

/* Debian 13's expat prefers a function that Debian 12's lacks, for texts far longer than ours. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
static unsigned long line_of(XML_Parser parser)
{
	return (unsigned long)XML_GetCurrentLineNumber(parser);
}
#pragma GCC diagnostic pop

const struct mpd_element *mpd_parse(struct slice text, struct arena *arena, struct error *error)
{
	struct builder builder = { .parser = XML_ParserCreate(NULL), .arena = arena };
	const struct mpd_element *root = NULL;

	if (!builder.parser) {
		error_format(error, "out of memory");
		return NULL;
	}
	builder.open[0].element = &builder.document;
	XML_SetUserData(builder.parser, &builder);
	XML_SetElementHandler(builder.parser, open_element, close_element);
	XML_SetCharacterDataHandler(builder.parser, add_text);
	XML_SetStartDoctypeDeclHandler(builder.parser, refuse_doctype);
	if (XML_Parse(builder.parser, text.data, (int)text.length, XML_TRUE) != XML_STATUS_OK)
		error_format(error, "line %lu of the MPD: %s", line_of(builder.parser),
			     builder.fault ?: XML_ErrorString(XML_GetErrorCode(builder.parser)));
	else if (!(root = mpd_child(&builder.document, MPD_ROOT)))
		error_format(error, "the document is no MPD");
	XML_ParserFree(builder.parser);
	buffer_release(&builder.text);
	return root;
}

const struct mpd_element *mpd_child(const struct mpd_element *element, enum mpd_kind kind)
{
	return element && element->children ? element->children[kind] : NULL;
}

struct slice mpd_get(const struct mpd_element *element, enum mpd_attribute attribute)
{
	for (struct mpd_value *value = element ? element->values : NULL; value; value = value->next)
		if (value->attribute == attribute)
			return slice_make(value->text, value->length);
	return (struct slice){ 0 };
}

const char *mpd_attribute_name(enum mpd_attribute attribute)
{
	return attribute_names[attribute];
}

static bool take_number(struct slice *text, uint64_t *number)
{
	size_t length = 0;

	while (length < text->length && isdigit((unsigned char)text->data[length]))
		length++;

	struct slice digits = slice_make(text->data, length);

	*text = slice_skip(*text, length);
	return slice_to_u64(digits, number);
}

static int64_t take_fraction_us(struct slice *text)
{
	int64_t fraction_us = 0, unit_us = SECOND_US;

	if (!take(text, SLICE(".")))
		return 0;
	for (; text->length && isdigit((unsigned char)text->data[0]);
	     *text = slice_skip(*text, 1)) {
		unit_us /= 10;
		fraction_us += unit_us * (text->data[0] - '0');
	}
	return fraction_us;
}

/* 0 for a letter that is no unit. */
static int64_t length_of_unit_us(char letter, bool is_time)
{
	if (is_time)
		return SECOND_US * (letter == 'H' ? 3600 : letter == 'M' ? 60 : letter == 'S');
	return DAY_US * (letter == 'Y' ? 365 : letter == 'M' ? 30 : letter == 'D');
}

bool mpd_parse_duration(struct slice text, int64_t *duration_us)
{
	bool is_time = false;
	uint64_t count;

	*duration_us = 0;
	if (!take(&text, SLICE("P")))
		return false;
	do {
		is_time = is_time || take(&text, SLICE("T"));
		if (!take_number(&text, &count))
			return false;

		int64_t fraction_us = take_fraction_us(&text);
		int64_t unit = text.length ? length_of_unit_us(text.data[0], is_time) : 0;

		if (!unit || count > (uint64_t)(MAX_DURATION_US / unit))
			return false;
		*duration_us += (int64_t)count * unit + fraction_us * (unit / SECOND_US);
		text = slice_skip(text, 1);
	} while (text.length && *duration_us <= MAX_DURATION_US);
	return *duration_us <= MAX_DURATION_US;
}

bool mpd_parse_time(struct slice text, int64_t *wall_us)
{
	struct tm parts = { 0 };
	const char *end = strptime(text.data, "%Y-%m-%dT%H:%M:%S", &parts);
	uint64_t hours, minutes;

	if (!end)
		return false;
	text = slice_skip(text, (size_t)(end - text.data));
	*wall_us = timegm(&parts) * SECOND_US + take_fraction_us(&text);
	if (!text.length || slice_equal(text, SLICE("Z")))
		return true;

	bool is_ahead = take(&text, SLICE("+"));

	if (!(is_ahead || take(&text, SLICE("-"))) || !take_number(&text, &hours) ||
	    !take(&text, SLICE(":")) || !slice_to_u64(text, &minutes) || hours > 14 || minutes > 59)
		return false;
	*wall_us += (is_ahead ? -1 : 1) * (int64_t)(hours * 60 + minutes) * 60 * SECOND_US;
	return true;
}
