/* The kinds of value that any section may use, each with the C type that it fills. */
#pragma once

#include "config/schema.h"

extern const struct value_type switch_value; /* bool */
extern const struct value_type number_value; /* unsigned */
extern const struct value_type size_value; /* uint64_t, in bytes */
extern const struct value_type bandwidth_value; /* uint64_t, in bytes a second */
extern const struct value_type duration_value; /* int64_t, in milliseconds */
extern const struct value_type string_value; /* const char * */
extern const struct value_type path_value; /* const char * */
extern const struct value_type text_value; /* struct slice */
extern const struct value_type token_value; /* struct slice: a name as HTTP spells them */
extern const struct value_type secret_value; /* struct slice */
extern const struct value_type content_value; /* struct slice: any lines, or {file: PATH} */
extern const struct value_type pattern_value; /* struct slice */
extern const struct value_type address_value; /* struct address */
extern const struct value_type network_value; /* struct cidr */
extern const struct value_type interface_value; /* const char * */
extern const struct value_type node_name_value; /* const char * */
extern const struct value_type endpoint_value; /* const char *: https://HOST:PORT */
extern const struct value_type ip_value; /* struct ip */
extern const struct value_type certificate_section; /* struct certificate_files */

/* For a key's `is_same`: of a number, a `const char *`, an address_list and an ip_list. */
bool same_bytes(const void *a, const void *b, size_t size);
bool same_string(const void *a, const void *b, size_t size);
bool same_addresses(const void *a, const void *b, size_t size);
bool same_ips(const void *a, const void *b, size_t size);

/* Whether `text` is not empty, and has only ASCII letters, digits and characters of `others`. */
bool value_is_word(struct slice text, const char *others);

/* Refuses what HTTP does not allow as the name of a field, method or cookie. */
bool value_check_token(struct reader *reader, const struct document_node *node, struct slice text);

/* Refuses a secret that is short enough to be guessed. */
bool value_check_strength(struct reader *reader, const struct document_node *node,
			  struct slice secret);

/* Reads the file that a path names, of at most 64 KiB. The caller releases `contents`. */
bool value_read_file(struct reader *reader, const struct document_node *node,
		     struct buffer *contents);
