#include "base/huge.h"

#include <sys/mman.h>
#include <unistd.h>

#include "base/macros.h"

#define HUGE_PAGE_BYTES (2 * MIB)

void *huge_allocate(size_t size)
{
	size_t kept = align_up(size, (size_t)getpagesize());
	char *mapped = mmap(NULL, kept + HUGE_PAGE_BYTES, PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (mapped == MAP_FAILED)
		return NULL;

	size_t skipped = align_up((uintptr_t)mapped, HUGE_PAGE_BYTES) - (uintptr_t)mapped;

	if (skipped)
		munmap(mapped, skipped);
	munmap(mapped + skipped + kept, HUGE_PAGE_BYTES - skipped);
	(void)madvise(mapped + skipped, kept, MADV_HUGEPAGE);
	return mapped + skipped;
}

void huge_free(void *memory, size_t size)
{
	if (memory)
		munmap(memory, size);
}

void huge_discard(void *memory, size_t size)
{
	if (memory)
		(void)madvise(memory, size, MADV_DONTNEED);
}
