#include "store/format.h"

#define XXH_STATIC_LINKING_ONLY
#include <xxhash.h>

/* The same hashes, with the widest vectors that the processor has. */
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>
#endif

#include "store/index.h"

#define MIN_SEGMENT_BYTES (256 * KIB)
#define MAX_SEGMENT_BYTES (32 * MIB)
#define MIN_SEGMENTS 8
/* Open and spare segments hold little, so even a small disk is cut into about this many. */
#define WANTED_SEGMENTS 96
#define HUGE_PAGE_BYTES (2 * MIB)
#define MIN_UNIT_BYTES 64
#define MAX_SUMMARY_ENTRIES 262144

_Static_assert(sizeof(struct superblock) == 80, "on disk");
_Static_assert(sizeof(struct segment_row) == 64, "on disk, and never across two sectors");
_Static_assert(sizeof(struct record_header) == 80, "on disk");
_Static_assert(sizeof(struct summary_entry) == 32, "on disk");
_Static_assert(sizeof(struct checkpoint_header) == 40, "on disk");

struct layout superblock_layout(const struct superblock *superblock)
{
	uint64_t slot_bytes = FORMAT_PAGE_BYTES + superblock->index_bytes;
	bool huge = superblock->segment_bytes % HUGE_PAGE_BYTES == 0;
	struct layout layout = { .table_offset = FORMAT_LABEL_BYTES };

	layout.table_bytes =
		align_up(superblock->segment_count * sizeof(struct segment_row), FORMAT_PAGE_BYTES);
	layout.checkpoint_offset[0] = layout.table_offset + layout.table_bytes;
	layout.checkpoint_offset[1] = layout.checkpoint_offset[0] + slot_bytes;
	layout.data_offset = align_up(layout.checkpoint_offset[1] + slot_bytes,
				      huge ? HUGE_PAGE_BYTES : FORMAT_PAGE_BYTES);
	return layout;
}

/* A little more than a power of two, so that chunks of such sizes fit with their headers. */
static uint64_t with_room_for_headers(uint64_t power)
{
	uint64_t bytes = power + power / 32 + FORMAT_PAGE_BYTES;

	return power >= 8 * MIB ? align_up(bytes, HUGE_PAGE_BYTES) : bytes;
}

struct superblock superblock_plan(uint64_t size_bytes, uint64_t records)
{
	struct superblock plan = {
		.version = FORMAT_VERSION,
		.unit_bytes = MIN_UNIT_BYTES,
		.size_bytes = size_bytes,
		.index_bytes = index_bytes_for(records),
	};
	uint64_t power = MIN_SEGMENT_BYTES;

	memcpy(plan.magic, FORMAT_MAGIC, sizeof(plan.magic));
	while (size_bytes / plan.unit_bytes > (uint64_t)1 << INDEX_MAX_POSITION_BITS)
		plan.unit_bytes *= 2;
	while (power < MAX_SEGMENT_BYTES && size_bytes / (power * 2) >= WANTED_SEGMENTS)
		power *= 2;
	plan.segment_bytes = with_room_for_headers(power);
	plan.max_payload_bytes =
		MIN(MAX(power / 8 + FORMAT_PAGE_BYTES, FORMAT_SMALLEST_MAX_PAYLOAD_BYTES),
		    FORMAT_LARGEST_PAYLOAD_BYTES);
	/* The first count is too high, and only serves to leave room for the table. */
	plan.segment_count = size_bytes / plan.segment_bytes;
	plan.segment_count =
		(size_bytes - superblock_layout(&plan).data_offset) / plan.segment_bytes;
	return plan;
}

static uint64_t superblock_checksum(const struct superblock *superblock)
{
	return XXH3_64bits(superblock, offsetof(struct superblock, checksum));
}

void superblock_seal(struct superblock *superblock)
{
	superblock->checksum = superblock_checksum(superblock);
}

static bool is_within(uint64_t value, uint64_t low, uint64_t high, uint64_t unit)
{
	return value >= low && value <= high && value % unit == 0;
}

bool superblock_is_valid(const struct superblock *superblock)
{
	const uint64_t page = FORMAT_PAGE_BYTES;
	uint64_t size = superblock->size_bytes;
	uint64_t segment = superblock->segment_bytes;
	uint64_t unit = superblock->unit_bytes;

	return superblock->checksum == superblock_checksum(superblock) &&
	       is_within(size, FORMAT_MIN_DISK_BYTES, FORMAT_MAX_DISK_BYTES, page) &&
	       unit >= MIN_UNIT_BYTES && page % unit == 0 &&
	       size / unit <= (uint64_t)1 << INDEX_MAX_POSITION_BITS &&
	       is_within(segment, MIN_SEGMENT_BYTES, 2 * MAX_SEGMENT_BYTES, page) &&
	       is_within(superblock->segment_count, MIN_SEGMENTS, size / segment, 1) &&
	       is_within(superblock->index_bytes, page, MIN(size, INDEX_MAX_BYTES), page) &&
	       is_within(superblock->max_payload_bytes, FORMAT_SMALLEST_MAX_PAYLOAD_BYTES,
			 MIN(segment - 4 * page, FORMAT_LARGEST_PAYLOAD_BYTES), 1) &&
	       superblock_layout(superblock).data_offset + superblock->segment_count * segment <=
		       size;
}

uint32_t superblock_summary_limit(const struct superblock *superblock)
{
	return (uint32_t)MIN(superblock->segment_bytes / 128, MAX_SUMMARY_ENTRIES);
}

uint64_t segment_row_checksum(const struct segment_row *row, uint64_t identity, uint64_t segment)
{
	return XXH3_64bits_withSeed(row, offsetof(struct segment_row, checksum),
				    identity + segment);
}

uint64_t checkpoint_header_checksum(const struct checkpoint_header *header, uint64_t identity)
{
	return XXH3_64bits_withSeed(header, offsetof(struct checkpoint_header, checksum), identity);
}

uint64_t checkpoint_index_checksum(uint64_t checksum, const char *bytes, size_t size)
{
	for (size_t done = 0; done < size; done += CHECKPOINT_PIECE_BYTES)
		checksum = XXH3_64bits_withSeed(bytes + done,
						MIN(size - done, CHECKPOINT_PIECE_BYTES), checksum);
	return checksum;
}

uint64_t summary_checksum(const struct summary_entry *entries, uint32_t count, uint64_t nonce)
{
	return XXH3_64bits_withSeed(entries, count * sizeof(*entries), nonce);
}

uint64_t record_checksum(const struct record_header *header, uint64_t offset)
{
	size_t skipped = offsetof(struct record_header, lap);

	return XXH3_64bits_withSeed((const char *)header + skipped,
				    record_bytes(header->payload_bytes) - skipped,
				    header->nonce + offset);
}

uint64_t record_checksum_apart(const struct record_header *header, const char *payload,
			       uint64_t offset)
{
	size_t skipped = offsetof(struct record_header, lap);
	XXH3_state_t state;

	XXH3_INITSTATE(&state);
	XXH3_64bits_reset_withSeed(&state, header->nonce + offset);
	XXH3_64bits_update(&state, (const char *)header + skipped, sizeof(*header) - skipped);
	XXH3_64bits_update(&state, payload, header->payload_bytes);
	return XXH3_64bits_digest(&state);
}
