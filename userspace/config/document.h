/*
 * YAML text as a tree whose nodes know their lines. Aliases and merges are resolved, no mapping
 * repeats a key, and the tree is small enough to walk even where aliases share its branches.
 */
#pragma once

#include "base/arena.h"
#include "base/error.h"

#define DOCUMENT_MAX_DEPTH 32
#define DOCUMENT_MAX_VALUES 4000000

enum document_kind {
	DOCUMENT_NOTHING,
	DOCUMENT_TEXT,
	DOCUMENT_LIST,
	DOCUMENT_MAPPING,
};

struct document_node {
	enum document_kind kind;
	unsigned line;
	struct slice text; /* a NUL follows it, and none is in it */
	const struct document_node **items; /* of a mapping: each key, then its value */
	size_t count;
};

/* An empty mapping without a line: the place of what no file gave. */
extern const struct document_node document_nowhere;

/* The root, in `arena`; or NULL and "NAME:LINE: cause". */
const struct document_node *document_parse(const char *name, struct slice text, struct arena *arena,
					   struct error *error);

/* The value of a key; NULL if there is none, or `mapping` is something else. */
const struct document_node *document_find(const struct document_node *mapping, const char *key);

/* The same for two nodes that say the same, in whatever order their keys are written. */
uint64_t document_digest(const struct document_node *node);
