#include "cluster/published/bundle.h"

#include <errno.h>
#include <libgen.h>
#include <sys/mman.h>
#include <unistd.h>

#include "cluster/etcd/etcd.h"
#include "cluster/file.h"
#include "config/schema.h"
#include "zone/settings.h"

#define BUNDLE_VERSION 1

static const struct document_node nowhere;

/* NOLINTBEGIN(misc-no-recursion): documents and JSON both have a bounded depth */

static json_t *to_json(const struct document_node *node)
{
	if (node->kind == DOCUMENT_NOTHING)
		return json_null();
	if (node->kind == DOCUMENT_TEXT)
		return json_stringn(node->text.data, node->text.length);

	bool is_list = node->kind == DOCUMENT_LIST;
	json_t *value = is_list ? json_array() : json_object();

	for (size_t i = 0; value && i < node->count; i += is_list ? 1 : 2) {
		if (is_list ? json_array_append_new(value, to_json(node->items[i]))
			    : json_object_set_new(value, node->items[i]->text.data,
						  to_json(node->items[i + 1]))) {
			json_decref(value);
			value = NULL;
		}
	}
	return value;
}

static const struct document_node *text_node(struct arena *arena, const char *text)
{
	struct document_node *node = arena_allocate(arena, sizeof(*node));

	if (node)
		*node = (struct document_node){ DOCUMENT_TEXT, .text = slice_from_string(text) };
	return node;
}

/* It points into `value`, and is whole unless the arena overflows. Scalars must be strings. */
static const struct document_node *to_document(struct arena *arena, json_t *value)
{
	size_t count = json_array_size(value) + 2 * json_object_size(value), i;
	const char *name;
	json_t *item;

	if (!json_is_array(value) && !json_is_object(value))
		return json_is_string(value) ? text_node(arena, json_string_value(value))
					     : &nowhere;

	struct document_node *node = arena_allocate(arena, sizeof(*node));
	const struct document_node **items = arena_allocate(arena, (count + 1) * sizeof(void *));

	if (!node || !items)
		return NULL;
	*node = (struct document_node){ json_is_array(value) ? DOCUMENT_LIST : DOCUMENT_MAPPING,
					.items = items, .count = count };
	json_array_foreach(value, i, item)
		*items++ = to_document(arena, item);
	json_object_foreach(value, name, item) {
		*items++ = text_node(arena, name);
		*items++ = to_document(arena, item);
	}
	return node;
}

/* NOLINTEND(misc-no-recursion) */

uint64_t bundle_digest(json_t *record)
{
	struct arena arena;

	arena_init(&arena, 32 * ETCD_MAX_REQUEST_BYTES);

	const struct document_node *settings =
		to_document(&arena, json_object_get(record, "settings"));
	uint64_t digest = arena.overflowed ? 0 : document_digest(settings);

	arena_release(&arena);
	return digest;
}

struct packer {
	const char *file;
	struct slice text;
	json_t *zones;
	json_t *files; /* of the zone being read */
};

static bool collect_file(struct reader *reader, const struct document_node *node, const char **path)
{
	struct packer *packer = reader->context;
	struct buffer contents = { 0 };
	struct error error;
	bool ok =
		reader_read_file(reader->flags, *path, ETCD_MAX_REQUEST_BYTES, &contents, &error) ||
		reader_fail(reader, node, "%s", error.text);
	struct slice text = buffer_slice(&contents);

	if (ok && json_object_set_new(packer->files, node->text.data,
				      json_stringn(text.data ?: "", text.length)) != 0)
		ok = reader_fail(reader, node, "%s is not UTF-8 text", *path);
	buffer_release(&contents);
	return ok;
}

static bool pack_zone(struct reader *reader, const struct document_node *name,
		      const struct document_node *settings)
{
	struct packer *packer = reader->context;
	struct zone zone = { .name = name->text };

	packer->files = json_object();
	if (json_object_set_new(packer->zones, name->text.data,
				json_pack("{si so so}", "version", BUNDLE_VERSION, "settings",
					  to_json(settings), "files", packer->files)) != 0)
		return reader_fail(reader, name, "out of memory");
	return schema_read(reader, &zone_section, settings, &zone);
}

static bool pack_zones(struct reader *reader, struct config *config)
{
	struct packer *packer = reader->context;
	const struct document_node *root =
		document_parse(packer->file, packer->text, reader->arena, reader->error);
	const struct document_node *zones = root ? document_find(root, "zones") : NULL;
	char *path = (char *)arena_copy(reader->arena, slice_from_string(packer->file)).data;

	(void)config;
	if (!root)
		return false;
	if (!zones || root->count != 2 || zones->kind != DOCUMENT_MAPPING || !zones->count)
		return error_set(reader->error, "%s must have \"zones\", and no other key",
				 packer->file);
	if (reader->arena->overflowed)
		return error_set(reader->error, "out of memory");
	reader->directory = dirname(path);
	reader->place_file = collect_file;
	for (size_t i = 0; i < zones->count; i += 2)
		if (!pack_zone(reader, zones->items[i], zones->items[i + 1]))
			return false;
	return true;
}

json_t *bundle_pack(const char *file, struct error *error)
{
	struct config_flags flags = { .file = file };
	struct packer packer = { .file = file, .zones = json_object() };
	struct buffer text = { 0 };
	struct config *config = NULL;

	if (reader_read_file(&flags, file, ETCD_MAX_REQUEST_BYTES, &text, error)) {
		packer.text = buffer_slice(&text);
		config = config_extend(NULL, &flags, pack_zones, &packer, error);
	}
	if (!config) {
		json_decref(packer.zones);
		packer.zones = NULL;
	}
	config_drop(config);
	buffer_release(&text);
	return packer.zones;
}

struct unpacker {
	json_t *zones;
	json_t *contents; /* the files of the zone being read */
	struct bundle_files *files;
};

/* Zones with the same certificate get the same path, and so share it. */
static int open_in_memory(struct bundle_files *files, const json_t *contents)
{
	const char *text = json_string_value(contents);
	const json_t *known = json_object_get(files->descriptors, text);

	if (known)
		return (int)json_integer_value(known);

	int fd = memfd_create("zone-file", MFD_CLOEXEC);

	if (fd < 0 || (file_write_all(fd, slice_from_string(text)) &&
		       json_object_set_new(files->descriptors, text, json_integer(fd)) == 0))
		return fd;
	close(fd);
	return -1;
}

static bool provide_file(struct reader *reader, const struct document_node *node, const char **path)
{
	struct unpacker *unpacker = reader->context;
	const json_t *contents = json_object_get(unpacker->contents, node->text.data);

	if (!json_is_string(contents))
		return reader_fail(reader, node, "the file %s did not come with it", *path);

	int fd = open_in_memory(unpacker->files, contents);

	if (fd < 0)
		return reader_fail(reader, node, "cannot hold %s: %s", *path, strerror(errno));
	*path = arena_printf(reader->arena, "/proc/self/fd/%d", fd).data;
	return !reader->arena->overflowed || reader_fail(reader, node, "out of memory");
}

static bool unpack_zone(struct reader *reader, const char *name, json_t *record, struct zone *zone)
{
	struct unpacker *unpacker = reader->context;
	const struct document_node *settings =
		to_document(reader->arena, json_object_get(record, "settings"));

	zone->name = arena_copy(reader->arena, slice_from_string(name));
	unpacker->contents = json_object_get(record, "files");
	if (reader->arena->overflowed)
		return error_set(reader->error, "out of memory");
	if (json_integer_value(json_object_get(record, "version")) != BUNDLE_VERSION)
		return error_set(reader->error, "it is damaged, or of a newer Ringside");
	return schema_read(reader, &zone_section, settings, zone);
}

static bool unpack_zones(struct reader *reader, struct config *config)
{
	struct unpacker *unpacker = reader->context;
	size_t room = config->zones.count + json_object_size(unpacker->zones) + 1;
	struct zone *zones = reader_allocate(reader, &nowhere, room * sizeof(*zones));
	const char *name;
	json_t *record;

	if (!zones)
		return false;
	if (config->zones.count)
		memcpy(zones, config->zones.items, config->zones.count * sizeof(*zones));
	config->zones.items = zones;
	reader->place_file = provide_file;
	json_object_foreach(unpacker->zones, name, record) {
		if (config->base && config_find_zone(config->base, slice_from_string(name)))
			continue;
		if (!unpack_zone(reader, name, record, &zones[config->zones.count++])) {
			struct error cause = *reader->error;

			return error_set(reader->error, "zone \"%s\": %s", name, cause.text);
		}
	}
	return true;
}

struct config *bundle_unpack(struct config *base, json_t *zones, struct bundle_files *files,
			     struct error *error)
{
	files->descriptors = files->descriptors ?: json_object();
	return config_extend(base, &(struct config_flags){ 0 }, unpack_zones,
			     &(struct unpacker){ .zones = zones, .files = files }, error);
}

void bundle_files_release(struct bundle_files *files)
{
	const char *contents;
	json_t *fd;

	json_object_foreach(files->descriptors, contents, fd)
		close((int)json_integer_value(fd));
	json_decref(files->descriptors);
	files->descriptors = NULL;
}
