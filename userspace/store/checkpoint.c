#include "store/checkpoint.h"

#include "base/clock.h"
#include "store/disk.h"

/* Under load, a checkpoint follows this many times its size in records: 3% more writing. */
#define TAIL_PER_CHECKPOINT 32
#define MIN_TAIL_BYTES (64 * MIB)
/* Less than the probation ring, so that reclaiming seldom has to wait for one. */
#define MAX_TAIL_DISK_DIVISOR 12
/* A quiet disk saves its hit counts this often, or less often if that would exceed the rate. */
#define MIN_INTERVAL_MS 60000
#define QUIET_BYTES_PER_MS 256
#define LOAD_STEP_BYTES (64 * MIB)

static uint64_t slot_offset(const struct store_disk *disk, const struct checkpoint_header *header)
{
	return disk->layout.checkpoint_offset[header->generation % 2];
}

static struct checkpoint_header read_header(struct store_disk *disk, size_t slot)
{
	struct checkpoint_header header;

	if (!disk_read(disk, disk->scratch, FORMAT_PAGE_BYTES, disk->layout.checkpoint_offset[slot],
		       DEVICE_READ_DIRECT))
		return (struct checkpoint_header){ 0 };
	memcpy(&header, disk->scratch, sizeof(header));
	if (header.checksum != checkpoint_header_checksum(&header, disk->superblock.identity) ||
	    header.generation % 2 != slot)
		return (struct checkpoint_header){ 0 };
	return header;
}

uint64_t checkpoint_newest_lap(struct store_disk *disk)
{
	uint64_t first = read_header(disk, 0).lap, second = read_header(disk, 1).lap;

	return MAX(first, second);
}

static bool read_index(struct store_disk *disk, const struct checkpoint_header *header)
{
	char *slots = (char *)disk->index.slots;
	uint64_t checksum = header->generation;

	for (uint64_t done = 0; done < disk->index.bytes; done += LOAD_STEP_BYTES) {
		size_t size = MIN(disk->index.bytes - done, LOAD_STEP_BYTES);

		if (!disk_read(disk, slots + done, size,
			       slot_offset(disk, header) + FORMAT_PAGE_BYTES + done,
			       DEVICE_READ_DIRECT))
			return false;
		checksum = checkpoint_index_checksum(checksum, slots + done, size);
	}
	return checksum == header->index_checksum;
}

void checkpoint_load(struct store_disk *disk)
{
	struct checkpoint *checkpoint = &disk->checkpoint;
	struct checkpoint_header headers[2] = { read_header(disk, 0), read_header(disk, 1) };
	size_t newer = headers[1].generation > headers[0].generation;

	checkpoint->began_ms = clock_monotonic_ms();
	for (size_t i = 0; i < 2 && headers[newer ^ i].generation; i++) {
		if (read_index(disk, &headers[newer ^ i])) {
			checkpoint->last = headers[newer ^ i];
			return;
		}
		checkpoint->damaged_slots++;
		memset((void *)disk->index.slots, 0, disk->index.bytes);
	}
}

static bool is_due(const struct store_disk *disk)
{
	const struct checkpoint *checkpoint = &disk->checkpoint;
	uint64_t bytes = disk->index.bytes;
	uint64_t tail_bytes = MIN(bytes * TAIL_PER_CHECKPOINT,
				  disk->superblock.size_bytes / MAX_TAIL_DISK_DIVISOR);

	return checkpoint->tail_bytes >= MAX(tail_bytes, MIN_TAIL_BYTES) ||
	       checkpoint->tail_records >= index_capacity(&disk->index) ||
	       (uint64_t)(clock_monotonic_ms() - checkpoint->began_ms) >=
		       MAX(bytes / QUIET_BYTES_PER_MS, MIN_INTERVAL_MS);
}

void checkpoint_consider(struct store_disk *disk, bool at_once)
{
	struct checkpoint *checkpoint = &disk->checkpoint;

	if ((!disk->device.path && !disk->writer.is_handing_over) || checkpoint->is_running ||
	    !(disk->index.changed || checkpoint->tail_records) || !(at_once || is_due(disk)))
		return;
	disk->index.changed = false;
	checkpoint->next = (struct checkpoint_header){
		.generation = checkpoint->last.generation + 1,
		.serial = disk->next_serial,
		.lap = disk->segments.next_lap,
		.index_checksum = checkpoint->last.generation + 1,
	};
	checkpoint->is_running = true;
	checkpoint->copied_bytes = checkpoint->tail_bytes = checkpoint->tail_records = 0;
	checkpoint->began_ms = clock_monotonic_ms();
}

static bool write_piece(struct store_disk *disk)
{
	struct checkpoint *checkpoint = &disk->checkpoint;
	uint64_t done = checkpoint->copied_bytes;
	size_t size = MIN(disk->index.bytes - done,
			  align_down(disk->buffer_bytes, CHECKPOINT_PIECE_BYTES));

	index_copy(&disk->index, done, disk->scratch, size);
	checkpoint->next.index_checksum =
		checkpoint_index_checksum(checkpoint->next.index_checksum, disk->scratch, size);
	checkpoint->copied_bytes += size;
	return disk_write(disk, disk->scratch, size,
			  slot_offset(disk, &checkpoint->next) + FORMAT_PAGE_BYTES + done);
}

/* The first sync makes durable every record that the copy points at. */
static bool commit(struct store_disk *disk)
{
	struct checkpoint_header *header = &disk->checkpoint.next;

	if (!writer_sync(disk))
		return false;
	header->checksum = checkpoint_header_checksum(header, disk->superblock.identity);
	memset(disk->scratch, 0, FORMAT_PAGE_BYTES);
	memcpy(disk->scratch, header, sizeof(*header));
	return disk_write(disk, disk->scratch, FORMAT_PAGE_BYTES, slot_offset(disk, header)) &&
	       writer_sync(disk);
}

void checkpoint_step(struct store_disk *disk)
{
	struct checkpoint *checkpoint = &disk->checkpoint;
	bool written = write_piece(disk);

	if (written && checkpoint->copied_bytes < disk->index.bytes)
		return;
	checkpoint->is_running = false;
	if (written && commit(disk)) {
		checkpoint->last = checkpoint->next;
		disk->counters.checkpoints++;
	} else {
		disk->index.changed = true;
	}
}

void checkpoint_cover(struct store_disk *disk, uint64_t end_serial)
{
	/* One that is already running may have begun too early. */
	for (int i = 0; i < 2 && disk->checkpoint.last.serial < end_serial; i++) {
		writer_flush_heads(disk);
		checkpoint_consider(disk, true);
		while (disk->checkpoint.is_running)
			checkpoint_step(disk);
	}
}
