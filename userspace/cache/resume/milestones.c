#include "cache/resume/milestones.h"

#include "cache/resume/fingerprint.h"

#define FORMAT_VERSION 1
#define MAX_MILESTONES 64

/*
 * A tail is this header, and then a fingerprint for each stride of the body: that of all bytes up
 * to the stride's end. A release that lacks milestones ignores the tail of a body in chunks.
 */
struct stored_header {
	uint64_t version, seed, stride_bytes;
};

struct milestones {
	struct fingerprint *fingerprint;
	uint64_t end, shown_end;
	struct {
		struct stored_header header;
		struct identifier values[MAX_MILESTONES];
	} stored, shown;
};

static uint64_t count_strides(uint64_t bytes, uint64_t stride_bytes)
{
	return bytes / stride_bytes + (bytes % stride_bytes != 0);
}

struct milestones *milestones_create(struct arena *arena, uint64_t stride_bytes)
{
	struct fingerprint *fingerprint = fingerprint_create(arena);
	struct milestones *milestones = arena_allocate_zeroed(arena, sizeof(*milestones));

	if (!fingerprint || !milestones)
		return NULL;
	milestones->fingerprint = fingerprint;
	milestones->stored.header =
		(struct stored_header){ FORMAT_VERSION, fingerprint_seed(), stride_bytes };
	return milestones;
}

static void thin_out(struct milestones *milestones)
{
	for (size_t i = 0; i < MAX_MILESTONES / 2; i++)
		milestones->stored.values[i] = milestones->stored.values[2 * i + 1];
	milestones->stored.header.stride_bytes *= 2;
}

void milestones_add(struct milestones *milestones, struct slice bytes)
{
	const struct stored_header *header = &milestones->stored.header;

	while (bytes.length) {
		if (milestones->end / header->stride_bytes == MAX_MILESTONES)
			thin_out(milestones);

		uint64_t index = milestones->end / header->stride_bytes;
		size_t count =
			MIN(bytes.length, (index + 1) * header->stride_bytes - milestones->end);

		fingerprint_add(milestones->fingerprint, slice_make(bytes.data, count));
		milestones->stored.values[index] = fingerprint_value(milestones->fingerprint);
		milestones->end += count;
		bytes = slice_skip(bytes, count);
	}
}

uint64_t milestones_end(const struct milestones *milestones)
{
	return milestones->end;
}

static struct slice tail_of(const struct stored_header *header, uint64_t length)
{
	uint64_t count = count_strides(length, header->stride_bytes);

	return slice_make(header, sizeof(*header) + count * sizeof(struct identifier));
}

struct slice milestones_tail(const struct milestones *milestones)
{
	return tail_of(&milestones->stored.header, milestones->end);
}

void milestones_show(struct milestones *milestones)
{
	milestones->shown = milestones->stored;
	milestones->shown_end = milestones->end;
}

static bool find(struct slice tail, uint64_t length, uint64_t end, struct receipt_run *run)
{
	struct stored_header header;

	if (tail.length < sizeof(header) || !end || end > length)
		return false;
	memcpy(&header, tail.data, sizeof(header));

	struct slice values = slice_skip(tail, sizeof(header));

	if (header.version != FORMAT_VERSION || !header.stride_bytes ||
	    values.length / sizeof(struct identifier) != count_strides(length, header.stride_bytes))
		return false;

	uint64_t index = (end - 1) / header.stride_bytes;
	uint64_t start = index * header.stride_bytes;

	*run = (struct receipt_run){
		.range.end = start + MIN(header.stride_bytes, length - start),
		.seed = header.seed,
	};
	memcpy(&run->fingerprint, values.data + index * sizeof(struct identifier),
	       sizeof(struct identifier));
	return true;
}

bool milestones_find(const struct object_content *content, uint64_t end, struct receipt_run *run)
{
	return content->chunk_bytes && find(content->tail, content->length, end, run);
}

bool milestones_find_shown(const struct milestones *milestones, uint64_t end,
			   struct receipt_run *run)
{
	uint64_t length = milestones->shown_end;

	return length && find(tail_of(&milestones->shown.header, length), length, end, run);
}
