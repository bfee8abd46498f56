/* For table tests whose rows spell out header fields as text. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>

#include "http/message.h"

#include <cmocka.h>

#define for_each_row(row, rows) \
	for (const __typeof__((rows)[0]) *row = (rows); row < (rows) + ARRAY_LENGTH(rows); row++)

#define expect_number(label, actual, expected) \
	table_expect_number(label, #actual, (int64_t)(actual), (int64_t)(expected))

void table_expect_number(const char *label, const char *what, int64_t actual, int64_t expected);
void expect_text(const char *label, struct slice actual, const char *expected);

/* It lasts as long as the program. */
struct arena *table_arena(void);

/* Lines of "Name: value", separated by line feeds. */
struct http_fields *table_fields(const char *lines);
struct http_response *table_response(unsigned status, const char *lines);

/* The reverse of table_fields(). */
struct slice table_format(const struct http_fields *fields);
