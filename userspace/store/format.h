/*
 * What lies on a disk, byte for byte, and the pure functions that plan, seal and check it.
 * docs/storage.md describes it; any change here needs a new FORMAT_VERSION.
 */
#pragma once

#include "store/store.h"

#define FORMAT_VERSION 1
#define FORMAT_MAGIC "RINGSIDE"
#define FORMAT_PAGE_BYTES ((uint64_t)4096)
#define FORMAT_MIN_DISK_BYTES (4 * MIB)
#define FORMAT_MAX_DISK_BYTES (65536 * GIB)
#define FORMAT_SMALLEST_MAX_PAYLOAD_BYTES (192 * KIB)
#define FORMAT_LARGEST_PAYLOAD_BYTES (2 * MIB + FORMAT_PAGE_BYTES)
#define FORMAT_MIN_AVERAGE_RECORD_BYTES 128

/* The label is two superblocks, in its first and last page, with zeroes between them. */
#define FORMAT_LABEL_BYTES (128 * KIB)
#define FORMAT_SECOND_COPY_OFFSET (FORMAT_LABEL_BYTES - FORMAT_PAGE_BYTES)

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the format is little-endian");

struct superblock {
	char magic[8];
	uint32_t version;
	uint32_t unit_bytes; /* records start at its multiples */
	uint64_t identity; /* random; seeds the checksums of the table and the checkpoints */
	uint64_t created_ms;
	uint64_t size_bytes;
	uint64_t segment_bytes;
	uint64_t segment_count;
	uint64_t index_bytes;
	uint64_t max_payload_bytes;
	uint64_t checksum;
};

/* Where the areas lie that follow from a superblock. */
struct layout {
	uint64_t table_offset, table_bytes;
	uint64_t checkpoint_offset[2]; /* a header page, then the index */
	uint64_t data_offset;
};

enum segment_state {
	SEGMENT_FREE,
	SEGMENT_OPEN,
	SEGMENT_SEALED, /* full, but its summary may name records that a power cut lost */
	SEGMENT_DURABLE,
};

/* One row of the segment table. */
struct segment_row {
	uint64_t lap; /* segments opened on this disk before it, plus one */
	uint64_t nonce; /* random, and in each of its records: no payload can know it */
	uint64_t end_serial; /* once sealed: above the serial of each of its records */
	uint64_t oldest_sequence;
	uint64_t summary_checksum;
	uint32_t summary_count;
	uint16_t state;
	uint16_t ring;
	uint64_t reserved;
	uint64_t checksum;
};

enum record_kind {
	RECORD_PACKED,
	RECORD_PAGED, /* shares no page with another record, so it may be sent with sendfile */
	RECORD_TOMBSTONE, /* its key was dropped, or moved to another disk */
};

#define RECORD_PAGED_MIN_BYTES (32 * KIB)

/* The payload follows. */
struct record_header {
	uint64_t nonce;
	uint64_t checksum; /* of all that follows it, payload included */
	uint64_t lap;
	uint64_t serial; /* orders the records of one disk across both rings */
	uint64_t sequence;
	struct store_key key;
	uint32_t payload_bytes;
	uint32_t kind;
};

/* As much of a key as the index needs. */
struct key_prefix {
	uint64_t buckets, tag;
};

#define SUMMARY_TOMBSTONE UINT32_MAX

/* A sealed segment ends with one of these for each of its records. */
struct summary_entry {
	struct key_prefix key;
	uint64_t serial;
	uint32_t offset; /* within the segment */
	uint32_t payload_bytes; /* or SUMMARY_TOMBSTONE */
};

struct checkpoint_header {
	uint64_t generation;
	uint64_t serial; /* records from this one on must be replayed */
	uint64_t lap; /* segments from this lap on were opened after it began */
	uint64_t index_checksum;
	uint64_t checksum;
};

#define CHECKPOINT_PIECE_BYTES (256 * KIB)

static inline struct key_prefix key_prefix_of(const struct store_key *key)
{
	struct key_prefix prefix;

	memcpy(&prefix, key->bytes, sizeof(prefix));
	return prefix;
}

/* The geometry for a disk of a permitted size, with an index for that many records. */
struct superblock superblock_plan(uint64_t size_bytes, uint64_t records);
void superblock_seal(struct superblock *superblock);

/* The checksum holds and the geometry is one that can be used safely. */
bool superblock_is_valid(const struct superblock *superblock);
struct layout superblock_layout(const struct superblock *superblock);

/* The most records that one segment takes. */
uint32_t superblock_summary_limit(const struct superblock *superblock);

uint64_t segment_row_checksum(const struct segment_row *row, uint64_t identity, uint64_t segment);
uint64_t checkpoint_header_checksum(const struct checkpoint_header *header, uint64_t identity);

/* Continues the checksum of an index; every call but the last takes whole pieces. */
uint64_t checkpoint_index_checksum(uint64_t checksum, const char *bytes, size_t size);

/* The room that a summary takes at the end of its segment. */
static inline uint64_t summary_bytes(uint64_t count)
{
	return align_up(count * sizeof(struct summary_entry), FORMAT_PAGE_BYTES);
}

uint64_t summary_checksum(const struct summary_entry *entries, uint32_t count, uint64_t nonce);

static inline size_t record_bytes(size_t payload_bytes)
{
	return sizeof(struct record_header) + payload_bytes;
}

/* For a header with its whole payload behind it, and its offset on the disk. */
uint64_t record_checksum(const struct record_header *header, uint64_t offset);

/* The same for a payload that lies elsewhere. */
uint64_t record_checksum_apart(const struct record_header *header, const char *payload,
			       uint64_t offset);

/* The header is one of that opening of a segment, and its length may be relied on for a read. */
static inline bool record_is_plausible(const struct record_header *header, uint64_t nonce,
				       const struct superblock *superblock)
{
	return header->nonce == nonce && header->payload_bytes <= superblock->max_payload_bytes;
}
