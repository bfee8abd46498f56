#include "cluster/site/private.h"

#include <stdlib.h>
#include <strings.h>

#include "config/values.h"

/* NOLINTBEGIN(misc-no-recursion): a document is at most DOCUMENT_MAX_DEPTH deep */

json_t *tree_from_document(const struct document_node *node)
{
	if (node->kind == DOCUMENT_NOTHING)
		return json_null();
	if (node->kind == DOCUMENT_TEXT)
		return json_stringn(node->text.data, node->text.length);

	bool is_list = node->kind == DOCUMENT_LIST;
	json_t *tree = is_list ? json_array() : json_object();
	bool failed = !tree;

	for (size_t i = 0; !failed && i < node->count; i += is_list ? 1 : 2)
		failed = is_list ? json_array_append_new(tree, tree_from_document(node->items[i]))
				 : json_object_set_new(tree, node->items[i]->text.data,
						       tree_from_document(node->items[i + 1]));
	if (!failed)
		return tree;
	json_decref(tree);
	return NULL;
}

bool tree_merge(json_t *base, const json_t *over)
{
	json_t *copy = json_deep_copy(over);
	bool merged = json_object_update_recursive(base, copy) == 0;

	json_decref(copy);
	return merged;
}

/* JSON's quoting is also YAML's. */
static void write_text(struct buffer *out, const char *text)
{
	if (value_is_word(slice_from_string(text), "_./-") && *text != '-' &&
	    strcasecmp(text, "null") != 0) {
		buffer_printf(out, "%s", text);
		return;
	}

	json_t *string = json_string(text);
	char *quoted = json_dumps(string, JSON_ENCODE_ANY);

	out->failed |= !quoted;
	buffer_append(out, slice_from_string(quoted));
	free(quoted);
	json_decref(string);
}

/* What follows a key's colon or an item's dash. */
static void write_value(struct buffer *out, json_t *value, int indent)
{
	const char *key;
	json_t *item;
	size_t index;

	if (json_is_string(value)) {
		buffer_printf(out, " ");
		write_text(out, json_string_value(value));
	} else if (json_is_array(value) && !json_array_size(value)) {
		buffer_printf(out, " []");
	} else if (json_is_object(value) && !json_object_size(value)) {
		buffer_printf(out, " {}");
	}
	buffer_printf(out, "\n");
	json_array_foreach(value, index, item) {
		buffer_printf(out, "%*s-", indent, "");
		write_value(out, item, indent + 2);
	}
	json_object_foreach(value, key, item) {
		buffer_printf(out, "%*s", indent, "");
		write_text(out, key);
		buffer_printf(out, ":");
		write_value(out, item, indent + 2);
	}
}

/* NOLINTEND(misc-no-recursion) */

void tree_write_yaml(struct buffer *out, const json_t *mapping)
{
	write_value(out, (json_t *)mapping, 0);
}
