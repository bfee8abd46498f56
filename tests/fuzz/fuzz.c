#include "fuzz.h"

#include <fcntl.h>
#include <ftw.h>
#include <sanitizer/lsan_interface.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

static char folder[96];
static volatile sig_atomic_t time_is_up;

/* libFuzzer's own limit counts wall time, of which a busy machine gives it only a part. */
static void stop_after_this_input(int number)
{
	(void)number;
	time_is_up = true;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static bool started;
	struct arena arena;

	if (!started) {
		signal(SIGXCPU, stop_after_this_input);
		fuzz_start();
	}
	started = true;
	arena_init(&arena, 256 * MIB);
	fuzz_one(slice_make(data, size), &arena);
	arena_release(&arena);
	if (time_is_up) {
		/* The signal makes libFuzzer report and leave, without the checks of an exit. */
		__lsan_do_leak_check();
		raise(SIGUSR1);
	}
	return 0;
}

void fuzz_require(bool worked, const struct error *error)
{
	if (worked)
		return;
	printf("fuzz: %s\n", error->text);
	exit(1);
}

struct config *fuzz_parse_config(const char *text)
{
	struct error error;
	struct config *config = config_parse(&(struct config_flags){ .file = "/fuzz.yaml" },
					     slice_from_string(text), &error);

	fuzz_require(config, &error);
	return config;
}

void fuzz_stop_loop(struct task *task)
{
	(void)task;
	loop_stop();
}

uint8_t fuzz_take_byte(struct slice *input)
{
	uint8_t byte = input->length ? (uint8_t)input->data[0] : 0;

	*input = slice_skip(*input, input->length > 0);
	return byte;
}

struct slice fuzz_take_line(struct slice *input, struct arena *arena)
{
	struct slice line = slice_cut(input, '\n');

	if (line.length)
		line.data = memcpy(arena_allocate(arena, line.length), line.data, line.length);
	return line;
}

struct slice fuzz_with_crlf(struct slice text, struct arena *arena)
{
	char *start = arena_allocate(arena, 2 * text.length + 1), *end = start;

	for (size_t i = 0; i < text.length; i++) {
		if (text.data[i] == '\n')
			*end++ = '\r';
		*end++ = text.data[i];
	}
	return slice_make(start, (size_t)(end - start));
}

void fuzz_take_fields(struct slice *input, struct http_fields *fields, struct arena *arena)
{
	http_fields_init(fields, arena);
	for (;;) {
		struct slice value = fuzz_take_line(input, arena), name = slice_cut(&value, ':');

		if (!name.length)
			return;
		http_fields_add_named(fields, name, value.length ? slice_trim(value) : SLICE(""));
	}
}

bool fuzz_contains(struct slice text, struct slice part)
{
	return text.length && memmem(text.data, text.length, part.data, part.length);
}

size_t fuzz_count(struct slice text, char byte)
{
	size_t count = 0;

	for (size_t i = 0; i < text.length; i++)
		count += text.data[i] == byte;
	return count;
}

bool fuzz_fields_equal(const struct http_fields *a, const struct http_fields *b)
{
	for (uint32_t i = 0; i < a->count && i < b->count; i++)
		if (!slice_equal(a->items[i].name, b->items[i].name) ||
		    !slice_equal(a->items[i].value, b->items[i].value))
			return false;
	return a->count == b->count && a->present == b->present;
}

enum http1_result fuzz_take_body(struct http1_parser *parser, struct slice *input,
				 struct buffer *data)
{
	for (;;) {
		enum http1_result result = http1_parse_framing(parser, input);

		if (result != HTTP1_DONE || parser->complete)
			return result;
		if (!input->length)
			return HTTP1_MORE;

		struct slice piece = slice_make(input->data, MIN(input->length, parser->data_left));

		assert(piece.length);
		if (data)
			buffer_append(data, piece);
		http1_parse_data(parser, piece);
		*input = slice_skip(*input, piece.length);
	}
}

enum body_status fuzz_read_body(struct body *body, struct buffer *data)
{
	char bytes[4 * KIB];
	enum body_status status;
	size_t count;

	while ((status = body_read(body, bytes, sizeof(bytes), &count)) == BODY_READY)
		buffer_append(data, slice_make(bytes, count));
	return status;
}

static void fill_file(int fd, struct slice contents)
{
	assert(fd >= 0);
	assert(pwrite(fd, contents.data, contents.length, 0) == (ssize_t)contents.length);
}

int fuzz_memory_file(struct slice contents)
{
	int fd = memfd_create("fuzz", MFD_CLOEXEC);

	fill_file(fd, contents);
	return fd;
}

void fuzz_write_file(const char *path, struct slice contents)
{
	int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);

	fill_file(fd, contents);
	close(fd);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
	(void)status, (void)type;
	return walk->level ? remove(path) : 0;
}

void fuzz_empty_scratch_folder(void)
{
	nftw(folder, remove_entry, 4, FTW_DEPTH | FTW_PHYS);
}

static void remove_folder(void)
{
	fuzz_empty_scratch_folder();
	rmdir(folder);
}

const char *fuzz_scratch_folder(void)
{
	if (!folder[0]) {
		snprintf(folder, sizeof(folder), "%s/ringside-fuzz-XXXXXX",
			 getenv("TMPDIR") ?: "/tmp");
		assert(mkdtemp(folder));
		atexit(remove_folder);
	}
	return folder;
}

void fuzz_read_file(const char *path, struct buffer *contents)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	size_t size = (size_t)lseek(fd, 0, SEEK_END);

	assert(fd >= 0 && pread(fd, buffer_reserve(contents, size), size, 0) == (ssize_t)size);
	buffer_commit(contents, size);
	close(fd);
}
