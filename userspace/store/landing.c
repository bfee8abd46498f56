#include "store/landing.h"

#include <pthread.h>
#include <stdlib.h>

#include "base/huge.h"
#include "store/format.h"

#define UNIT_BYTES (32 * KIB)

struct landing_area {
	struct refcount references; /* its owner's, and one for each blob */
	pthread_mutex_t lock;
	char *memory;
	size_t unit_count;
	bool taken[];
};

/* At the start of a run of units. The blob's header ends the first page. */
struct landing {
	struct landing_area *area;
	size_t first_unit;
};

struct landing_area *landing_area_create(size_t size_bytes)
{
	size_t unit_count = size_bytes / UNIT_BYTES + 1;
	struct landing_area *area = calloc(1, sizeof(*area) + unit_count * sizeof(bool));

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

void landing_area_drop(struct landing_area *area)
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

static struct landing landing_of(const struct blob *blob)
{
	return *(const struct landing *)(blob->data - FORMAT_PAGE_BYTES);
}

static void free_units(struct landing landing, size_t start, size_t end)
{
	pthread_mutex_lock(&landing.area->lock);
	memset(landing.area->taken + landing.first_unit + start, false, end - start);
	pthread_mutex_unlock(&landing.area->lock);
}

static void release(struct blob *blob)
{
	struct landing landing = landing_of(blob);

	free_units(landing, 0, units_for(blob->size));
	landing_area_drop(landing.area);
}

/* The lowest run that fits, so that a quiet node touches few pages. */
static bool take_units(struct landing_area *area, size_t count, size_t *first)
{
	size_t end = 0, run = 0;

	pthread_mutex_lock(&area->lock);
	for (; run < count && end < area->unit_count; end++)
		run = area->taken[end] ? 0 : run + 1;
	*first = end - run;
	if (run == count)
		memset(area->taken + *first, true, count);
	pthread_mutex_unlock(&area->lock);
	return run == count;
}

struct blob *landing_take(struct landing_area *area, size_t size)
{
	size_t first;

	if (!take_units(area, units_for(size), &first))
		return NULL;

	char *start = area->memory + first * UNIT_BYTES;
	struct blob *blob = CONTAINER_OF(start + FORMAT_PAGE_BYTES, struct blob, data);

	refcount_hold(&area->references);
	*(struct landing *)start = (struct landing){ area, first };
	blob_init(blob, size, release);
	return blob;
}

void landing_trim(struct blob *blob, size_t size)
{
	assert(size <= blob->size);
	free_units(landing_of(blob), units_for(size), units_for(blob->size));
	blob->size = size;
}
