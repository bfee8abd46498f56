#include "store/read/residency.h"

#include <sys/mman.h>
#include <unistd.h>

#include "store/format.h"

/* Linux 6.5; the number is the same on every architecture. */
#define SYSCALL_CACHESTAT 451
#define MINCORE_PAGES 1024

/* How many pages of the range are in the page cache, or -1. */
static int64_t count_cached(const struct device *device, uint64_t offset, uint64_t size)
{
	uint64_t range[2] = { offset, size };
	uint64_t counts[5] = { 0 };

	return syscall(SYSCALL_CACHESTAT, device->fd, range, counts, 0) ? -1 : (int64_t)counts[0];
}

/* It is never touched, so it costs only addresses. */
static char *map_part(const struct device *device, uint64_t offset, uint64_t size)
{
	void *map = mmap(NULL, size, PROT_NONE, MAP_SHARED, device->fd, (off_t)offset);

	return map == MAP_FAILED ? NULL : map;
}

static const char *prepare_mincore(struct device *device)
{
	char *page = map_part(device, 0, FORMAT_PAGE_BYTES);

	if (!page)
		return "cachestat does not work on it, and it cannot be mapped for mincore; "
		       "use Linux 6.5 or later with ext4, XFS or a raw device";
	munmap(page, FORMAT_PAGE_BYTES);
	device->uses_mincore = true;
	/* A process has addresses for 128 TiB. What finds no room is mapped for each question. */
	device->map_bytes = align_up(device->size_bytes, FORMAT_PAGE_BYTES) + FORMAT_PAGE_BYTES;
	device->map = map_part(device, 0, device->map_bytes);
	return NULL;
}

const char *device_enable_sendfile(struct device *device, uint64_t segment_bytes)
{
	if ((uint64_t)getpagesize() != FORMAT_PAGE_BYTES)
		return "the kernel's pages are not of 4 KiB; use a kernel with such pages";
	if (device->safety == DEVICE_BUFFERED)
		return "its file system does not report direct I/O, as none does before Linux 6.1; "
		       "use a raw device, or ext4 or XFS on a later kernel";
	/* A hole in part of a huge page zeroes it in place, under the sockets that hold it. */
	if (device->safety == DEVICE_MEMORY)
		return segment_bytes % device->page_bytes
			       ? "it is in huge pages, which its segments do not fill evenly; give "
				 "it 768M or more, or turn huge pages off for shared memory"
			       : NULL;
	/* On overlayfs, cachestat looks at a file that has no pages, and mmap at the real one. */
	if (!device->is_overlay && count_cached(device, 0, FORMAT_PAGE_BYTES) >= 0)
		return NULL;
	return prepare_mincore(device);
}

static bool all_are_in_core(char *start, uint64_t pages)
{
	unsigned char answers[MINCORE_PAGES];

	for (uint64_t done = 0; done < pages; done += MINCORE_PAGES) {
		size_t count = MIN(pages - done, MINCORE_PAGES);

		if (mincore(start + done * FORMAT_PAGE_BYTES, count * FORMAT_PAGE_BYTES, answers))
			return false;
		for (size_t i = 0; i < count; i++)
			if (!(answers[i] & 1))
				return false;
	}
	return true;
}

static bool is_in_core(const struct device *device, uint64_t start, uint64_t pages)
{
	if (device->map)
		return all_are_in_core(device->map + start, pages);

	char *part = map_part(device, start, pages * FORMAT_PAGE_BYTES);
	bool in_core = part && all_are_in_core(part, pages);

	if (part)
		munmap(part, pages * FORMAT_PAGE_BYTES);
	return in_core;
}

bool device_is_resident(const struct device *device, uint64_t offset, uint64_t size)
{
	uint64_t start = align_down(offset, FORMAT_PAGE_BYTES);
	uint64_t pages = (align_up(offset + size, FORMAT_PAGE_BYTES) - start) / FORMAT_PAGE_BYTES;

	if (device->safety == DEVICE_MEMORY || !size)
		return true;
	if (device->uses_mincore)
		return is_in_core(device, start, pages);
	return count_cached(device, start, pages * FORMAT_PAGE_BYTES) >= (int64_t)pages;
}

bool device_reports_residency(const struct device *device)
{
	/* To a user who may not write the file, mincore reports even a page past its end. */
	return !device->uses_mincore ||
	       !is_in_core(device, device->map_bytes - FORMAT_PAGE_BYTES, 1);
}
