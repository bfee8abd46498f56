/* Configurations from text, and requests against their first zone. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>

#include "node/config.h"

#include <cmocka.h>

#define ONE_ZONE "zones:\n  a:\n    hosts: a.test\n    origin: http://127.0.0.1:1\n"

/* A test that may use all below. What it is given lasts until it ends. */
#define ZONE_TEST(function) cmocka_unit_test_setup_teardown(function, support_start, support_end)

#define assert_slice(slice, text) assert_string_equal(arena_copy(scratch(), slice).data, text)

int support_start(void **state);
int support_end(void **state);

struct arena *scratch(void);

/* Makes a file that configurations can read; they themselves are /etc/test/ringside.yaml. */
void provide_file(const char *path, struct slice contents);

/* NULL, with the reason in `error`, if it is refused. */
const struct config *try_config(struct config_flags flags, struct slice text, struct error *error);
const struct config *config_from(const char *text);

/* ONE_ZONE with more keys, given as the inside of a flow mapping. */
const struct zone *zone_with(const char *keys);

struct visit {
	const char *method, *host, *client; /* GET, a.test and 192.0.2.1 by default */
	const char *fields; /* lines of "Name: value" */
	bool secure;
};

struct outcome {
	unsigned status; /* 0 if it is to be served or purged */
	enum zone_verdict verdict;
	struct zone_answer answer;
	struct http_request *request; /* as zone_admit() left it */
};

struct outcome admit_visit(const struct zone *zone, const char *target, struct visit visit);

#define admit(zone, target, ...) admit_visit(zone, target, (struct visit){ __VA_ARGS__ })

struct http_response *response_with(unsigned status, const char *fields);

/* As lines of "Name: value". */
struct slice fields_text(const struct http_fields *fields);
