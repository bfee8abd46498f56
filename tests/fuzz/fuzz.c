#include "fuzz.h"

#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

static char folder[64];

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static bool started;
	struct arena arena;

	if (!started)
		fuzz_start();
	started = true;
	arena_init(&arena, 256 * MIB);
	fuzz_one(slice_make(data, size), &arena);
	arena_release(&arena);
	return 0;
}

void fuzz_require(bool worked, const struct error *error)
{
	if (worked)
		return;
	printf("fuzz: %s\n", error->text);
	exit(1);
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
			 access("/dev/shm", W_OK) == 0 ? "/dev/shm" : "/tmp");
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
