#include "store/link.h"

#include <xxhash.h>

_Static_assert(sizeof(struct record_link) == 48, "on disk");

uint64_t link_offset(uint64_t end)
{
	uint64_t offset = align_up(end, sizeof(uint64_t));
	uint64_t page_end = align_up(offset, FORMAT_PAGE_BYTES);

	return offset + sizeof(struct record_link) <= page_end ? offset : page_end;
}

static uint32_t checksum_of(const struct record_link *link, const struct record_header *header)
{
	return (uint32_t)XXH3_64bits_withSeed(link, offsetof(struct record_link, checksum),
					      header->checksum);
}

void link_seal(struct record_link *link, const struct record_header *header)
{
	link->checksum = checksum_of(link, header);
}

void link_open(struct record_link *link, const struct record_header *header)
{
	if (link->checksum != checksum_of(link, header))
		*link = (struct record_link){ 0 };
}
