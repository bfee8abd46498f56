#include "zone/support.h"

#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

#define MAX_THINGS 512

static struct {
	struct arena arena;
	struct config *configs[MAX_THINGS];
	struct http_exchange *exchanges[MAX_THINGS];
	struct {
		const char *path;
		struct slice contents;
	} files[MAX_THINGS];
	size_t config_count, exchange_count, file_count;
} test;

int support_start(void **state)
{
	(void)state;
	memset(&test, 0, sizeof(test));
	arena_init(&test.arena, 256 * MIB);
	return 0;
}

int support_end(void **state)
{
	(void)state;
	while (test.config_count)
		config_drop(test.configs[--test.config_count]);
	while (test.exchange_count)
		arena_release(&test.exchanges[--test.exchange_count]->arena);
	arena_release(&test.arena);
	return 0;
}

struct arena *scratch(void)
{
	return &test.arena;
}

void provide_file(const char *path, struct slice contents)
{
	assert(test.file_count < MAX_THINGS);
	test.files[test.file_count].path = path;
	test.files[test.file_count++].contents = arena_copy(scratch(), contents);
}

static int open_provided(void *context, const char *path)
{
	(void)context;
	for (size_t i = test.file_count; i--;) {
		struct slice contents = test.files[i].contents;

		if (strcmp(test.files[i].path, path) != 0)
			continue;

		int fd = memfd_create("provided", MFD_CLOEXEC);

		assert_int_equal(pwrite(fd, contents.data, contents.length, 0), contents.length);
		return fd;
	}
	errno = ENOENT;
	return -1;
}

const struct config *try_config(struct config_flags flags, struct slice text, struct error *error)
{
	if (text.data) {
		flags.file = "/etc/test/ringside.yaml";
		provide_file(flags.file, text);
	}
	flags.open_file = open_provided;
	assert(test.config_count < MAX_THINGS);
	return test.configs[test.config_count++] = config_load(&flags, error);
}

const struct config *config_from(const char *text)
{
	struct error error;
	const struct config *config =
		try_config((struct config_flags){ 0 }, slice_from_string(text), &error);

	if (!config)
		fail_msg("%s", error.text);
	return config;
}

const struct zone *zone_with(const char *keys)
{
	return config_from(arena_printf(scratch(), ONE_ZONE "    <<: {%s}\n", keys).data)
		->zones.items;
}

static void add_lines(struct http_fields *fields, const char *lines)
{
	for (struct slice rest = slice_from_string(lines); rest.length;) {
		struct slice value = slice_cut(&rest, '\n'), name = slice_cut(&value, ':');

		http_fields_add_named(fields, name, slice_trim(value));
	}
}

struct outcome admit_visit(const struct zone *zone, const char *target, struct visit visit)
{
	struct http_exchange *exchange = arena_allocate_zeroed(scratch(), sizeof(*exchange));
	struct address *client = arena_allocate(scratch(), sizeof(*client));
	struct outcome outcome = { .request = &exchange->request };
	struct error error;

	assert(test.exchange_count < MAX_THINGS);
	test.exchanges[test.exchange_count++] = exchange;
	assert_true(address_parse(
		client, arena_printf(scratch(), "%s:1", visit.client ?: "192.0.2.1"), &error));
	arena_init(&exchange->arena, HTTP_ARENA_BYTES);
	exchange->client = client;
	exchange->secure = visit.secure;
	exchange->request.method = slice_from_string(visit.method ?: "GET");
	exchange->request.host = slice_from_string(visit.host ?: "a.test");
	exchange->request.target = slice_from_string(target);
	http_fields_init(&exchange->request.fields, &exchange->arena);
	add_lines(&exchange->request.fields, visit.fields);
	outcome.verdict = zone_admit(
		zone, exchange, &(struct variables){ .arena = &exchange->arena }, &outcome.answer);
	outcome.status = outcome.verdict == ZONE_ANSWER ? outcome.answer.response.status : 0;
	return outcome;
}

struct http_response *response_with(unsigned status, const char *fields)
{
	struct http_response *response = arena_allocate(scratch(), sizeof(*response));

	http_response_init(response, status, scratch());
	add_lines(&response->fields, fields);
	return response;
}

struct slice fields_text(const struct http_fields *fields)
{
	struct slice text = SLICE("");

	http_fields_for_each(field, fields)
		text = ARENA_JOIN(scratch(), text, slice_make("\n", text.length > 0), field->name,
				  SLICE(": "), field->value);
	return text;
}
