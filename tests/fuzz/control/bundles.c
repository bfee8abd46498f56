/* Published zones: as JSON from etcd, or as the file that is packed for it. */
#include <fcntl.h>
#include <stdarg.h>

#include "cluster/published/bundle.h"
#include "parts.h"

#define ZONE_FILE "/zones.yaml"

static struct config *base;
static __thread const struct slice *packed_text;
static __thread bool unpacking;

/* A published zone names no file of the node's own. */
static void check_path(const char *path)
{
	struct slice text = slice_from_string(path), folder = SLICE("/proc/self/fd/");
	uint64_t fd;

	assert(slice_starts_with(text, folder));
	assert(slice_to_u64(slice_skip(text, folder.length), &fd));
}

int __real_open(const char *path, int flags, ...);

int __wrap_open(const char *path, int flags, ...)
{
	va_list arguments;

	if (packed_text)
		return fuzz_memory_file(strcmp(path, ZONE_FILE) == 0 ? *packed_text
								     : SLICE(FUZZ_SECRET));
	if (unpacking)
		check_path(path);
	va_start(arguments, flags);

	mode_t mode = flags & O_CREAT ? va_arg(arguments, mode_t) : 0;

	va_end(arguments);
	return __real_open(path, flags, mode);
}

void bundles_start(void)
{
	base = fuzz_parse_config("zones: {own: {hosts: own.test, origin: 'http://127.0.0.1:1'}}");
}

static void check_zone(const struct zone *zone)
{
	assert(zone->hosts.count && zone->origin.urls.count);
	if (zone->origin.ca_file)
		check_path(zone->origin.ca_file);
	for (size_t i = 0; i < zone->certificates.count; i++) {
		check_path(zone->certificates.items[i].chain);
		check_path(zone->certificates.items[i].key);
	}
}

/* Takes `zones`. None of them displaces the node's own. */
static void unpack(json_t *zones)
{
	struct bundle_files files = { 0 };
	struct error error = { "" };

	unpacking = true;

	struct config *config = bundle_unpack(base, zones, &files, &error);

	unpacking = false;
	json_decref(zones);
	assert(config || error.text[0]);
	if (config) {
		assert(config_match_host(config, SLICE("own.test")) == config->zones.items);
		for (size_t i = 0; i < config->zones.count; i++) {
			const struct zone *zone = &config->zones.items[i];

			assert(config_find_zone(config, zone->name) == zone);
			check_zone(zone);
		}
	}
	config_drop(config);
	bundle_files_release(&files);
}

void try_bundle(struct slice input, struct arena *arena)
{
	(void)arena;
	unpack(json_loadb(input.data, input.length, 0, NULL));
}

void try_zone_file(struct slice input, struct arena *arena)
{
	struct error error;

	(void)arena;
	packed_text = &input;

	json_t *zones = bundle_pack(ZONE_FILE, &error);

	packed_text = NULL;
	if (zones)
		unpack(zones);
}
