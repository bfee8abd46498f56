/*
 * Reads a document into structs, by tables of keys. To add a section, write its struct, its table
 * and a SECTION(), and give it a row in the table above it.
 */
#pragma once

#include "base/buffer.h"
#include "config/document.h"
#include "config/flags.h"

/* Something outside the arena that lives as long as the configuration. */
struct config_resource {
	void (*release)(struct config_resource *resource);
	struct config_resource *next;
};

struct config_memory {
	struct arena arena;
	struct config_resource *resources;
};

/* The state of one load. */
struct reader {
	const struct config_flags *flags;
	const struct value_type *root; /* the whole file, to say where a misplaced key belongs */
	const struct hint *hints; /* for keys that do not exist */
	struct config_memory *memory;
	struct arena *arena; /* of `memory` */
	const char *directory; /* that relative paths start at; NULL for the current one */
	const struct key *key; /* the one being read, or NULL */
	const struct value_type *section, *outer_section; /* likewise, and the one around it */
	const char *noun; /* of the named section being read, such as "zone"... */
	struct slice subject; /* ...and its name; or empty */
	const char *flag; /* the one being read, or NULL */
	struct error *error;

	/* If set, it is told of each path, and may replace it. */
	bool (*place_file)(struct reader *reader, const struct document_node *node,
			   const char **path);
	void *context;
};

struct value_type {
	size_t size;

	/* Given any node but DOCUMENT_NOTHING; only DOCUMENT_TEXT unless `takes_any_node`. */
	bool (*read)(struct reader *reader, const struct document_node *node, void *value);
	bool takes_any_node;

	const char *const *choices; /* instead of `read`: an enum's names, then NULL */

	/* For a section. It uses `read`, if it has one, for what is not a mapping. */
	const struct key *keys; /* ended by a zeroed entry */
	const char *main_key; /* the key that anything but a mapping stands for */
	const struct value_type *overrides; /* a section at the start of this one's struct, any of
					       whose keys may be given too */
	bool (*finish)(struct reader *reader, const struct document_node *node, void *value);

	/* If set, messages name the section by this word and the slice that its struct begins with.
	 */
	const char *noun;

	/* If warnings are wanted, it is shown the finished value. */
	void (*review)(struct reader *reader, const struct document_node *node, const void *value);
};

enum key_flags {
	KEY_REQUIRED = 1 << 0,
	KEY_LIST = 1 << 1, /* the member is a LIST_OF() the type */
	KEY_NOT_EMPTY = 1 << 2, /* an empty list would be taken for "all" */
	KEY_POINTER = 1 << 3, /* the member points to the type, or is NULL */
	KEY_NAMED = 1 << 4, /* a list from a mapping; each item begins with its name's slice */
	KEY_FIXED = 1 << 5, /* no other section overrides it */
	KEY_NGINX_TEXT = 1 << 6, /* nginx's variables have their meaning in it */
	KEY_FILTER = KEY_LIST | KEY_NOT_EMPTY,
};

struct key {
	const char *name;
	size_t offset, size;
	const struct value_type *type;
	const char *help;
	unsigned flags;
	const char *fallback; /* read as if the file had it */
	uint64_t min, max; /* of a number, size or duration; a `max` of 0 means the type's own */

	/* If only a restart applies the key: whether two members of `size` bytes say the same. */
	bool (*is_same)(const void *a, const void *b, size_t size);
};

#define KEY(owner, key_name, member, value_type, help_text, ...)                                \
	{                                                                                       \
		.name = (key_name), .offset = offsetof(struct owner, member),                   \
		.size = sizeof(__typeof__(((struct owner *)0)->member)), .type = &(value_type), \
		.help = (help_text), __VA_ARGS__                                                \
	}

#define VALUE(type, function, ...)                                    \
	{                                                             \
		.size = sizeof(type), .read = (function), __VA_ARGS__ \
	}

#define SECTION(owner, table, ...)                                         \
	{                                                                  \
		.size = sizeof(struct owner), .keys = (table), __VA_ARGS__ \
	}

#define CHOICE(enumeration, ...)                                                   \
	{                                                                          \
		.size = sizeof(enum enumeration), .choices = (const char *const[]) \
		{                                                                  \
			__VA_ARGS__, NULL                                          \
		}                                                                  \
	}

/* Reads into a zeroed value. */
bool schema_read(struct reader *reader, const struct value_type *type,
		 const struct document_node *node, void *value);

/* Replaces the member of `owner` that `key` describes. */
bool schema_read_key(struct reader *reader, const struct key *key, const struct document_node *node,
		     void *owner);

/* A bit for each key of `section`, by its place in the table, that `node` gives. */
uint64_t schema_given_keys(const struct value_type *section, const struct document_node *node);
uint64_t schema_key_bit(const struct value_type *section, const char *name);

/* Copies the members of all keys but those `given`. */
void schema_inherit(const struct value_type *section, uint64_t given, void *heir, const void *from);

/* NULL if the section has no such key. */
const struct key *schema_find_key(const struct value_type *section, const char *name);

/* Appends the keys that differ and that only a restart applies, separated by commas. */
void schema_list_restarts(const struct value_type *section, const void *running, const void *wanted,
			  struct error *list);

/* Adds to a list that commas separate. */
void schema_append_word(struct error *list, const char *word);

/* Where a key of `section` is written, unless a flag has replaced it. */
const struct document_node *schema_place(const struct document_node *section, const char *key,
					 bool is_replaced);

void reader_report(struct reader *reader, unsigned line, const char *format, ...) PRINTF_LIKE(3, 4);

/* For what is valid but cannot be meant. It does nothing unless the flags ask for warnings. */
void reader_warn(struct reader *reader, unsigned line, const char *format, ...) PRINTF_LIKE(3, 4);

/* Sets the error to "FILE:LINE: [zone "NAME": ]key: cause" or "--flag: cause", and is false. */
#define reader_fail(reader, node, ...) (reader_report(reader, (node)->line, __VA_ARGS__), false)

/* Zeroed; on failure NULL, with the error set. */
void *reader_allocate(struct reader *reader, const struct document_node *node, size_t size);

/* `resource` lies in the reader's arena. */
void reader_keep(struct reader *reader, struct config_resource *resource,
		 void (*release)(struct config_resource *resource));

/* Appends a whole file of at most `limit_bytes`. The error has no place before it. */
bool reader_read_file(const struct config_flags *flags, const char *path, size_t limit_bytes,
		      struct buffer *contents, struct error *error);

/* Keeps the candidate that a misspelt word most likely stood for. */
struct suggestion {
	struct slice word;
	const char *best; /* NULL while none is close */
	size_t distance;
};

void suggestion_consider(struct suggestion *suggestion, const char *candidate);
