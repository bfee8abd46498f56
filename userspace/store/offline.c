#include "store/offline.h"

#include "store/disk.h"
#include "store/scan.h"

static bool open_store(struct device *device, const char *path, enum device_access access,
		       struct label *label, struct error *error)
{
	return device_open(device, path, access, NULL, error) && label_read(device, label, error) &&
	       label_is_usable(label, device, error);
}

static bool name_the_path(bool done, const char *path, struct error *error)
{
	return done || error_set(error, "store %s: %s", path, error->text);
}

static void describe(struct store_disk *disk, const struct label *label,
		     struct store_report *report)
{
	*report = (struct store_report){
		.version = disk->superblock.version,
		.identity = disk->superblock.identity,
		.created_ms = disk->superblock.created_ms,
		.max_payload_bytes = disk->superblock.max_payload_bytes,
		.checkpoint_generation = disk->checkpoint.last.generation,
		.replayed_records = disk->checkpoint.tail_records,
		.damaged_superblocks = 2 - label->valid_copies,
		.damaged_checkpoints = disk->checkpoint.damaged_slots,
	};
	disk->tier = device_tier(&disk->device);
	disk->copy_reason = device_enable_sendfile(&disk->device, disk->superblock.segment_bytes);
	disk_describe(disk, &report->status);
}

/* How many of the index's entries point at an intact record in this segment. */
static uint64_t count_intact(struct store_disk *disk, uint32_t segment)
{
	struct summary_entry *entries = disk->reclaim.entries;
	struct listing listing = scan_walk(disk, segment, entries);
	struct index_entry found;
	uint64_t count = 0;

	for (uint32_t i = 0; i < listing.count; i++)
		count += index_find(&disk->index, entries[i].key, false, &found) &&
			 found.offset == segment_offset(disk, segment) + entries[i].offset;
	return count;
}

static void check_records(struct store_disk *disk, store_progress *progress,
			  struct store_report *report)
{
	uint64_t intact = 0;
	uint64_t done_bytes = 0;
	struct listing listing;

	for (uint32_t i = 0; i < disk->superblock.segment_count; i++) {
		const struct segment_row *row = &disk->segments.rows[i];

		if (row->state == SEGMENT_FREE)
			continue;
		/* The point is to see all of it, so its errors do not take the disk out. */
		health_forgive(disk);
		disk->state = STORE_DISK_ACTIVE;
		intact += count_intact(disk, i);
		if (row->state == SEGMENT_DURABLE && row->summary_count)
			report->damaged_summaries +=
				!scan_summary(disk, i, disk->reclaim.entries, &listing);
		done_bytes += disk->superblock.segment_bytes;
		progress(done_bytes, report->status.used_bytes);
	}
	report->damaged_records = report->status.records - MIN(intact, report->status.records);
	report->status.errors = disk->counters.errors;
}

static bool examine(const char *path, store_progress *progress, struct store_report *report,
		    struct error *error)
{
	struct store_disk *disk = disk_create(NULL, path);
	struct label label;

	if (!disk)
		return error_set(error, "no memory; free some");

	bool loaded = open_store(&disk->device, path, progress ? DEVICE_READ : DEVICE_PEEK, &label,
				 error) &&
		      disk_load(disk, &label.superblock, error);

	if (loaded) {
		describe(disk, &label, report);
		report->status.path = path;
		if (progress)
			check_records(disk, progress, report);
	}
	disk_destroy(disk);
	return name_the_path(loaded, path, error);
}

bool store_inspect(const char *path, struct store_report *report, struct error *error)
{
	return examine(path, NULL, report, error);
}

bool store_verify(const char *path, store_progress *progress, struct store_report *report,
		  struct error *error)
{
	assert(progress);
	return examine(path, progress, report, error);
}

bool store_format(const struct store_disk_options *options, bool overwrite, struct error *error)
{
	struct device device;
	struct label label;
	bool done = device_open(&device, options->path,
				options->size_bytes ? DEVICE_CREATE : DEVICE_WRITE, NULL, error) &&
		    label_read(&device, &label, error) &&
		    (overwrite || label.kind == LABEL_BLANK ||
		     label_is_usable(&label, &device, error)) &&
		    label_plan(&device, options, &label.superblock, error) &&
		    label_format(&device, &label.superblock, error);

	device_close(&device);
	return name_the_path(done, options->path, error);
}

bool store_renew(const char *path, struct error *error)
{
	struct device device;
	struct label label;
	bool done = open_store(&device, path, DEVICE_WRITE, &label, error) &&
		    label_renew(&device, &label.superblock, error);

	device_close(&device);
	return name_the_path(done, path, error);
}
