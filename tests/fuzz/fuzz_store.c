/*
 * A disk as a crash left it, with sealed and open segments, a checkpoint and records after it. The
 * first byte says whether damaged records pass their checksums; those of everything else always
 * do. Then come edits: an area, an item in it, an offset and a new byte.
 */
#include <stdio.h>

#include "fuzz.h"
#include "store/format.h"
#include "store/offline.h"

#define KEYS 64
#define EDIT_BYTES 4

static struct {
	char path[128];
	struct buffer bytes;
	struct superblock superblock;
	struct layout layout;
	uint64_t records[2 * KEYS], summaries[KEYS];
	size_t record_count, summary_count;
} image;

static bool records_are_forged;

uint64_t __wrap_segment_row_checksum(const struct segment_row *row, uint64_t identity,
				     uint64_t segment)
{
	(void)row, (void)identity, (void)segment;
	return 1;
}

uint64_t __wrap_checkpoint_header_checksum(const struct checkpoint_header *header,
					   uint64_t identity)
{
	(void)header, (void)identity;
	return 1;
}

uint64_t __wrap_checkpoint_index_checksum(uint64_t checksum, const char *bytes, size_t size)
{
	(void)checksum, (void)bytes, (void)size;
	return 1;
}

uint64_t __wrap_summary_checksum(const struct summary_entry *entries, uint32_t count,
				 uint64_t nonce)
{
	(void)entries, (void)count, (void)nonce;
	return 1;
}

uint64_t __real_record_checksum(const struct record_header *header, uint64_t offset);

/* The true sum is still taken, for a sanitizer to see what it reads. */
uint64_t __wrap_record_checksum(const struct record_header *header, uint64_t offset)
{
	uint64_t checksum = __real_record_checksum(header, offset);

	return records_are_forged ? header->checksum : checksum;
}

static struct store *open_store(void)
{
	struct store_disk_options disk = { .path = image.path,
					   .size_bytes = FORMAT_MIN_DISK_BYTES,
					   .tier = STORE_TIER_SSD };
	struct error error;

	return store_open(&(struct store_options){ .disks = &disk,
						   .disk_count = 1,
						   .state_directory = fuzz_scratch_folder() },
			  &error);
}

static struct store_key key_of(unsigned number)
{
	struct store_key key;

	for (size_t i = 0; i < sizeof(key.bytes); i++)
		key.bytes[i] = (uint8_t)(number * (2 * i + 37) + i);
	return key;
}

static size_t size_of(unsigned number)
{
	return number % 4 ? 100 + number : 50 * KIB;
}

static void put(struct store *store, unsigned number)
{
	struct blob *blob = blob_create(size_of(number));

	memset(blob->data, (int)number, blob->size);
	store_put(store,
		  &(struct store_record){ .key = key_of(number),
					  .sequence = number % 4 ? number : STORE_NO_SEQUENCE,
					  .blob = blob,
					  .payload = slice_make(blob->data, blob->size) });
	blob_drop(blob);
}

static void put_all(struct store *store, unsigned first, unsigned end)
{
	for (unsigned number = first; number < end; number++) {
		put(store, number);
		store_flush(store);
	}
}

/* Whatever the tables say, a key gives its own bytes or none. */
static bool get(struct store *store, unsigned number)
{
	struct store_key key = key_of(number);
	struct store_read read = { 0 };
	struct task done;

	task_init(&done, fuzz_stop_loop);
	store_read_start(store, &read, &key, 0, &done);
	if (read.state == STORE_READ_PENDING)
		loop_run();

	bool found = read.state == STORE_READ_FOUND;

	if (found && !records_are_forged) {
		assert(read.payload.length == size_of(number) &&
		       read.payload.data[0] == (char)number);
		assert(!memcmp(read.payload.data, read.payload.data + 1, read.payload.length - 1));
	}
	store_read_close(&read);
	return found;
}

static void find_items(uint64_t segment)
{
	const struct segment_row *row =
		(struct segment_row *)(image.bytes.data + image.layout.table_offset) + segment;
	uint64_t start = image.layout.data_offset + segment * image.superblock.segment_bytes;
	uint64_t end = start + image.superblock.segment_bytes;

	if (row->state == SEGMENT_FREE)
		return;
	if (row->summary_count)
		image.summaries[image.summary_count++] = end - summary_bytes(row->summary_count);
	for (uint64_t offset = start; offset < end; offset += image.superblock.unit_bytes)
		if (((struct record_header *)(image.bytes.data + offset))->nonce == row->nonce)
			image.records[image.record_count++] = offset;
}

void fuzz_start(void)
{
	struct error error;
	struct store *store;

	fuzz_require(loop_create(&error), &error);
	snprintf(image.path, sizeof(image.path), "%s/disk", fuzz_scratch_folder());
	assert((store = open_store()));
	put_all(store, 0, KEYS / 2);
	store_close(store);
	assert((store = open_store()));
	put_all(store, KEYS / 2 - 4, KEYS);
	fuzz_read_file(image.path, &image.bytes);
	store_close(store);
	memcpy(&image.superblock, image.bytes.data, sizeof(image.superblock));
	image.layout = superblock_layout(&image.superblock);
	for (uint64_t segment = 0; segment < image.superblock.segment_count; segment++)
		find_items(segment);
	assert(image.record_count >= KEYS && image.summary_count);
}

static uint64_t locate(uint8_t area, uint8_t item, uint8_t offset)
{
	const struct layout *layout = &image.layout;

	switch (area % 6) {
	case 0:
		return offset % sizeof(struct superblock);
	case 1:
		return layout->table_offset +
		       item % image.superblock.segment_count * sizeof(struct segment_row) +
		       offset % sizeof(struct segment_row);
	case 2:
		return layout->checkpoint_offset[item % 2] +
		       offset % sizeof(struct checkpoint_header);
	case 3:
		return layout->checkpoint_offset[1] + FORMAT_PAGE_BYTES +
		       (uint64_t)(item << 8 | offset) % image.superblock.index_bytes;
	case 4:
		return image.summaries[item % image.summary_count] + offset;
	default:
		return image.records[item % image.record_count] + offset;
	}
}

static void ignore_progress(uint64_t done_bytes, uint64_t total_bytes)
{
	(void)done_bytes, (void)total_bytes;
}

static void write_edited_image(struct slice edits, struct arena *arena)
{
	char *bytes = arena_allocate(arena, FORMAT_MIN_DISK_BYTES);

	memcpy(bytes, image.bytes.data, FORMAT_MIN_DISK_BYTES);
	while (edits.length >= EDIT_BYTES) {
		const uint8_t *edit = (const uint8_t *)edits.data;

		bytes[locate(edit[0], edit[1], edit[2])] = (char)edit[3];
		edits = slice_skip(edits, EDIT_BYTES);
	}
	superblock_seal((struct superblock *)bytes);
	memcpy(bytes + FORMAT_SECOND_COPY_OFFSET, bytes, sizeof(struct superblock));
	fuzz_write_file(image.path, slice_make(bytes, FORMAT_MIN_DISK_BYTES));
}

void fuzz_one(struct slice input, struct arena *arena)
{
	uint8_t mode = fuzz_take_byte(&input);
	struct store_report report;
	struct error error;
	unsigned found = 0;

	records_are_forged = mode & 1;
	fuzz_empty_scratch_folder();
	write_edited_image(input, arena);
	if (mode & 2)
		store_verify(image.path, ignore_progress, &report, &error);

	struct store *store = open_store();

	assert(store || input.length >= EDIT_BYTES);
	if (!store)
		return;
	for (unsigned number = 0; number < KEYS; number++)
		found += get(store, number);
	assert(found == KEYS || input.length >= EDIT_BYTES);
	/* Some inputs go on until the ring has wrapped, and so reclaims what was edited. */
	for (unsigned i = 0; i < (mode % 16 >= 12 ? 96 : 2); i++) {
		put(store, 4 * (KEYS / 4 + i % 8));
		if (i % 4 == 1)
			store_flush(store);
	}
	for (unsigned number = 0; number < KEYS + 8; number++)
		get(store, number);
	store_close(store);
}
