#include "cache/rules/syntax.h"

static bool is_digit(char c)
{
	return c >= '0' && c <= '9';
}

static bool is_lower(char c)
{
	return c >= 'a' && c <= 'z';
}

static bool is_among(char c, const char *set)
{
	return c && strchr(set, c);
}

static bool is_token_character(char c)
{
	return is_lower(ascii_lower(c)) || is_digit(c) || c == '-' || is_among(c, "!#$%&'*+.^_`|~");
}

static bool is_key_character(char c)
{
	return is_lower(c) || is_digit(c) || is_among(c, "_-.*");
}

static bool is_structured_token_character(char c)
{
	return is_token_character(c) || is_among(c, ":/");
}

static bool is_base64_character(char c)
{
	return is_lower(ascii_lower(c)) || is_digit(c) || is_among(c, "+/=");
}

static bool is_space(char c)
{
	return c == ' ';
}

static struct slice take_while(struct slice *rest, bool (*belongs)(char c))
{
	struct slice taken = slice_make(rest->data, 0);

	while (taken.length < rest->length && belongs(rest->data[taken.length]))
		taken.length++;
	*rest = slice_skip(*rest, taken.length);
	return taken;
}

bool syntax_take(struct slice *rest, char c)
{
	if (!rest->length || rest->data[0] != c)
		return false;
	*rest = slice_skip(*rest, 1);
	return true;
}

struct slice syntax_take_token(struct slice *rest)
{
	return take_while(rest, is_token_character);
}

bool syntax_parse_digits(struct slice text, uint64_t limit, uint64_t *value)
{
	struct slice digits = take_while(&text, is_digit);

	if (!digits.length || text.length)
		return false;
	if (!slice_to_u64(digits, value) || *value > limit)
		*value = limit;
	return true;
}

static bool parse_quality(struct slice text, unsigned *weight)
{
	*weight = syntax_take(&text, '1') ? SYNTAX_FULL_WEIGHT : 0;
	if (!*weight && !syntax_take(&text, '0'))
		return false;
	if (text.length && (!syntax_take(&text, '.') || text.length > 3))
		return false;
	for (unsigned i = 0, unit = 100; i < text.length; i++, unit /= 10) {
		if (!is_digit(text.data[i]))
			return false;
		*weight += (unsigned)(text.data[i] - '0') * unit;
	}
	return *weight <= SYNTAX_FULL_WEIGHT;
}

bool syntax_parse_weighted(struct slice member, struct slice *token, unsigned *weight)
{
	*token = syntax_take_token(&member);
	*weight = SYNTAX_FULL_WEIGHT;
	member = slice_trim(member);
	if (!token->length || !member.length)
		return token->length;
	if (!syntax_take(&member, ';'))
		return false;
	return slice_equal_nocase(slice_trim(slice_cut(&member, '=')), SLICE("q")) &&
	       parse_quality(member, weight);
}

struct syntax_list syntax_list_start(const struct http_fields *fields, enum http_field_id id)
{
	return (struct syntax_list){
		.fields = fields,
		.id = id,
		.next_line = http_fields_has(fields, id) ? 0 : fields->count,
	};
}

bool syntax_list_next(struct syntax_list *list, struct slice *member)
{
	while (!list->rest.length || !http_list_next(&list->rest, member)) {
		if (list->next_line == list->fields->count)
			return false;

		const struct http_field *field = &list->fields->items[list->next_line++];

		if (field->id == list->id)
			list->rest = field->value;
	}
	return true;
}

static bool take_key(struct slice *rest, struct slice *key)
{
	*key = take_while(rest, is_key_character);
	return key->length && (is_lower(key->data[0]) || key->data[0] == '*');
}

static bool take_number(struct slice *rest)
{
	syntax_take(rest, '-');

	size_t whole = take_while(rest, is_digit).length;

	if (!syntax_take(rest, '.'))
		return whole >= 1 && whole <= 15;

	size_t fraction = take_while(rest, is_digit).length;

	return whole >= 1 && whole <= 12 && fraction >= 1 && fraction <= 3;
}

/* After its opening quote. */
static bool take_string(struct slice *rest)
{
	while (!syntax_take(rest, '"')) {
		bool escaped = syntax_take(rest, '\\');

		if (!rest->length || rest->data[0] < ' ' || rest->data[0] > '~' ||
		    (escaped && !is_among(rest->data[0], "\"\\")))
			return false;
		*rest = slice_skip(*rest, 1);
	}
	return true;
}

static bool take_bare_item(struct slice *rest)
{
	if (syntax_take(rest, '"'))
		return take_string(rest);
	if (syntax_take(rest, '?'))
		return syntax_take(rest, '0') || syntax_take(rest, '1');
	if (syntax_take(rest, ':')) {
		take_while(rest, is_base64_character);
		return syntax_take(rest, ':');
	}
	if (rest->length && (is_lower(ascii_lower(rest->data[0])) || rest->data[0] == '*'))
		return take_while(rest, is_structured_token_character).length;
	return take_number(rest);
}

static bool take_parameters(struct slice *rest)
{
	struct slice key;

	while (syntax_take(rest, ';')) {
		take_while(rest, is_space);
		if (!take_key(rest, &key) || (syntax_take(rest, '=') && !take_bare_item(rest)))
			return false;
	}
	return true;
}

/* After its opening parenthesis. */
static bool take_inner_list(struct slice *rest)
{
	for (take_while(rest, is_space); !syntax_take(rest, ')');) {
		if (!take_bare_item(rest) || !take_parameters(rest))
			return false;
		if (!take_while(rest, is_space).length)
			return syntax_take(rest, ')');
	}
	return true;
}

bool syntax_take_dictionary_member(struct slice *rest, struct slice *key, struct slice *value)
{
	if (!take_key(rest, key))
		return false;

	bool has_value = syntax_take(rest, '=');

	*value = *rest;
	if (has_value && !(syntax_take(rest, '(') ? take_inner_list(rest) : take_bare_item(rest)))
		return false;
	value->length -= rest->length;
	if (!take_parameters(rest))
		return false;
	*rest = slice_trim(*rest);
	if (!rest->length)
		return true;
	if (!syntax_take(rest, ','))
		return false;
	*rest = slice_trim(*rest);
	return rest->length;
}
