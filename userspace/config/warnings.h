/* Warnings of single values that are valid but cannot be meant. They do nothing unless asked for.
 */
#pragma once

#include "config/schema.h"

/* Of another program's variable, which stays literal here. A NUL follows `value`. */
void warnings_check_text(struct reader *reader, unsigned line, struct slice value);

/* Of braces and regular expressions, in text where only "*" is special. */
void warnings_check_pattern(struct reader *reader, const struct document_node *node);

/* Of a path whose directory does not exist. */
void warnings_check_path(struct reader *reader, const struct document_node *node, const char *path);

/* These two pass over a certificate that cannot be read, which is an error elsewhere. */
void warnings_check_expiry(struct reader *reader, const struct certificate_files *files);
void warnings_check_hosts(struct reader *reader, const struct certificate_files *files,
			  const struct slice_list *hosts);
