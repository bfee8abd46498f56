#include "config/advice.h"

static enum hint_place place_of(const struct reader *reader, const struct value_type *section)
{
	if (section == reader->root)
		return HINT_AT_TOP;
	if (section->noun || section->overrides)
		return HINT_IN_ZONE;
	return reader->key && strcmp(reader->key->name, "origin") == 0 ? HINT_IN_ORIGIN
								       : HINT_ELSEWHERE;
}

static const char *find_hint(const struct hint *hints, struct slice name, enum hint_place place)
{
	for (size_t i = 0; hints[i].words; i++) {
		struct slice rest = slice_from_string(hints[i].words);

		while (hints[i].places & place && rest.length) {
			struct slice word = slice_cut(&rest, ' '), start = name;

			if (slice_ends_with(word, SLICE("*"))) {
				word.length--;
				start.length = MIN(name.length, word.length);
			}
			if (slice_equal_nocase(start, word))
				return hints[i].text;
		}
	}
	return NULL;
}

static const struct key *find_own_key(const struct value_type *section, const char *name)
{
	return schema_find_key(section, name)
		       ?: (section->overrides ? schema_find_key(section->overrides, name) : NULL);
}

/* The nearest key above `name` that would take it, had it been indented further. */
static const char *find_parent(const struct value_type *section,
			       const struct document_node *mapping,
			       const struct document_node *name)
{
	const char *parent = NULL;

	for (size_t i = 0; i < mapping->count && mapping->items[i] != name; i += 2) {
		const struct key *key = find_own_key(section, mapping->items[i]->text.data);

		if (key && !(key->flags & KEY_NAMED) && schema_find_key(key->type, name->text.data))
			parent = key->name;
	}
	return parent;
}

/* A long word of another program that merely contains a key's name did not stand for that key. */
static void consider_keys(struct suggestion *suggestion, const struct value_type *section,
			  unsigned left_out)
{
	for (const struct key *key = section->keys; key->name; key++)
		if (!(key->flags & left_out) && suggestion->word.length <= strlen(key->name) + 3)
			suggestion_consider(suggestion, key->name);
}

/* A word that is part of several keys could stand for any of them. */
static bool is_ambiguous(const struct value_type *section, const char *word)
{
	size_t count = 0;

	for (const struct key *key = section->keys; key->name; key++)
		count += strcasestr(key->name, word) != NULL;
	return count > 1;
}

static void list_keys(struct reader *reader, const struct value_type *section,
		      const struct document_node *name)
{
	struct error known = { "" };

	for (const struct key *key = section->keys; key->name; key++)
		schema_append_word(&known, key->name);
	if (section->overrides)
		schema_append_word(&known, "and most of those one level up");
	reader_report(reader, name->line, "unknown key \"%.64s\"; the keys here are %s",
		      name->text.data, known.text);
}

/* Only what lies next to the place is looked at: a namesake elsewhere is another feature. */
void advice_refuse_key(struct reader *reader, const struct value_type *section,
		       const struct document_node *mapping, const struct document_node *name)
{
	const char *word = name->text.data, *parent = find_parent(section, mapping, name);
	const char *hint = find_hint(reader->hints, name->text, place_of(reader, section));
	const struct key *zones = schema_find_key(section, "zones");
	const struct value_type *outer = reader->outer_section;
	struct suggestion suggestion = { .word = name->text };
	unsigned line = name->line;

	consider_keys(&suggestion, section, 0);
	if (section->overrides)
		consider_keys(&suggestion, section->overrides, KEY_FIXED);

	bool is_slip = suggestion.best && suggestion.distance <= 1;
	bool is_outer = outer && find_own_key(outer, word);
	bool is_of_zone = section == reader->root && zones && schema_find_key(zones->type, word);

	if (parent && !is_slip)
		reader_report(reader, line, "\"%s\" belongs under \"%s\"", word, parent);
	else if (hint && !is_slip)
		reader_report(reader, line, "unknown key \"%.64s\"; %s", word, hint);
	else if (is_of_zone && !is_slip)
		reader_report(reader, line, "\"%s\" belongs in a zone, under \"zones\"", word);
	else if (is_outer && !is_slip)
		reader_report(reader, line, "\"%s\" belongs %s", word,
			      outer == reader->root ? "at the top level" : "one level up");
	else if (is_slip || (suggestion.best && !is_ambiguous(section, word)))
		reader_report(reader, line, "unknown key \"%s\"; did you mean \"%s\"?", word,
			      suggestion.best);
	else
		list_keys(reader, section, name);
}
