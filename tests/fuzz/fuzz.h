/* What the fuzz targets share. A property that does not hold fails an assertion. */
#pragma once

#include "base/buffer.h"
#include "http/body.h"
#include "http/http1/parser.h"
#include "node/config.h"

#define FUZZ_SECRET "0123456789abcdef0123456789abcdef"

/* Each target defines these two. The arena is released after each input. */
void fuzz_start(void);
void fuzz_one(struct slice input, struct arena *arena);

/* Ends the process with the error's text unless a step of the set-up worked. */
void fuzz_require(bool worked, const struct error *error);

/* Of a target's own, which names no file that is read. */
struct config *fuzz_parse_config(const char *text);

/* For task_init(). */
void fuzz_stop_loop(struct task *task);

/* 0 once the input has run out. */
uint8_t fuzz_take_byte(struct slice *input);

/* In memory of exactly its size, so that a read past its end is seen. */
struct slice fuzz_take_line(struct slice *input, struct arena *arena);

/* With CRLF for each LF, so that seeds can be plain text. */
struct slice fuzz_with_crlf(struct slice text, struct arena *arena);

/* Takes "Name: value" lines up to an empty one. */
void fuzz_take_fields(struct slice *input, struct http_fields *fields, struct arena *arena);

bool fuzz_contains(struct slice text, struct slice part);
size_t fuzz_count(struct slice text, char byte);
bool fuzz_fields_equal(const struct http_fields *a, const struct http_fields *b);

/* Takes what there is of a body, and appends its data to `data` unless that is NULL. */
enum http1_result fuzz_take_body(struct http1_parser *parser, struct slice *input,
				 struct buffer *data);

/* Appends what is ready, and says why there is no more. */
enum body_status fuzz_read_body(struct body *body, struct buffer *data);

/* A descriptor of a file in memory. */
int fuzz_memory_file(struct slice contents);

/* A folder for this process under TMPDIR, removed at its exit. */
const char *fuzz_scratch_folder(void);
void fuzz_empty_scratch_folder(void);

void fuzz_write_file(const char *path, struct slice contents);
void fuzz_read_file(const char *path, struct buffer *contents);
