#include "store/read/direct_area.h"

#include <pthread.h>
#include <stdlib.h>

#include "base/huge.h"
#include "store/format.h"

#define UNIT_BYTES (32 * KIB)

struct direct_area {
	struct refcount references; /* its owner's, and one for each blob */
	pthread_mutex_t lock;
	char *memory;
	size_t unit_count;
	bool taken[];
};

/* At the start of a run of units. The blob's header ends the first page. */
struct direct_buffer {
	struct direct_area *area;
	size_t first_unit;
};

struct direct_area *direct_area_create(size_t size_bytes)
{
	size_t unit_count = size_bytes / UNIT_BYTES + 1;
	struct direct_area *area = calloc(1, sizeof(*area) + unit_count * sizeof(bool));

	if (area)
		area->memory = huge_allocate(unit_count * UNIT_BYTES);
	if (!area || !area->memory) {
		free(area);
		return NULL;
	}
	refcount_init(&area->references);
	pthread_mutex_init(&area->lock, NULL);
	area->unit_count = unit_count;
	return area;
}

void direct_area_drop(struct direct_area *area)
{
	if (!area || !refcount_drop(&area->references))
		return;
	huge_free(area->memory, area->unit_count * UNIT_BYTES);
	free(area);
}

static size_t units_for(size_t size)
{
	return align_up(FORMAT_PAGE_BYTES + size, UNIT_BYTES) / UNIT_BYTES;
}

static struct direct_buffer buffer_of(const struct blob *blob)
{
	return *(const struct direct_buffer *)(blob->data - FORMAT_PAGE_BYTES);
}

static void free_units(struct direct_buffer buffer, size_t start, size_t end)
{
	pthread_mutex_lock(&buffer.area->lock);
	memset(buffer.area->taken + buffer.first_unit + start, false, end - start);
	pthread_mutex_unlock(&buffer.area->lock);
}

static void release(struct blob *blob)
{
	struct direct_buffer buffer = buffer_of(blob);

	free_units(buffer, 0, units_for(blob->size));
	direct_area_drop(buffer.area);
}

/* The lowest run that fits, so that a quiet node touches few pages. With the lock held. */
static bool *find_units(struct direct_area *area, size_t count)
{
	bool *end = area->taken + area->unit_count;
	bool *start = memchr(area->taken, false, area->unit_count);

	while (start && (size_t)(end - start) >= count) {
		bool *obstacle = memrchr(start, true, count);

		if (!obstacle)
			return start;
		start = memchr(obstacle, false, (size_t)(end - obstacle));
	}
	return NULL;
}

static bool take_units(struct direct_area *area, size_t count, size_t *first)
{
	pthread_mutex_lock(&area->lock);

	bool *start = find_units(area, count);

	if (start) {
		memset(start, true, count);
		*first = (size_t)(start - area->taken);
	}
	pthread_mutex_unlock(&area->lock);
	return start;
}

struct blob *direct_area_take(struct direct_area *area, size_t size)
{
	size_t first;

	if (!take_units(area, units_for(size), &first))
		return NULL;

	char *start = area->memory + first * UNIT_BYTES;
	struct blob *blob = CONTAINER_OF(start + FORMAT_PAGE_BYTES, struct blob, data);

	refcount_hold(&area->references);
	*(struct direct_buffer *)start = (struct direct_buffer){ area, first };
	blob_init(blob, size, release);
	return blob;
}

void direct_area_trim(struct blob *blob, size_t size)
{
	assert(size <= blob->size);
	free_units(buffer_of(blob), units_for(size), units_for(blob->size));
	blob->size = size;
}
