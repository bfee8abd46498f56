#include "zone/countries.h"

#include <ctype.h>
#include <errno.h>
#include <maxminddb.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "config/values.h"

#define MAX_DATABASE_BYTES (256 * MIB)

struct country_database {
	struct config_resource resource;
	MMDB_s map;
};

static bool parse_country(struct slice text, struct country *country)
{
	if (text.length != 2 || !isalpha((uint8_t)text.data[0]) || !isalpha((uint8_t)text.data[1]))
		return false;
	*country = (struct country){ { (char)toupper(text.data[0]), (char)toupper(text.data[1]) } };
	return true;
}

static bool read_country(struct reader *reader, const struct document_node *node, void *value)
{
	if (slice_equal_nocase(node->text, SLICE("UK")))
		return reader_fail(reader, node, "the United Kingdom's code is GB");
	return parse_country(node->text, value) ||
	       reader_fail(reader, node, "\"%.64s\" is not a country's two letters, such as DE",
			   node->text.data);
}

const struct value_type country_value = VALUE(struct country, read_country);

/*
 * The library maps a file. Given the operator's own, a worker would wait for its disk, and an
 * update in place would crash the node, so it is given a copy in memory.
 */
static const char *open_copy(MMDB_s *map, struct slice contents)
{
	int fd = memfd_create("countries", MFD_CLOEXEC), status = MMDB_IO_ERROR;
	char path[32];

	if (fd < 0)
		return strerror(errno);
	snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	if (write(fd, contents.data, contents.length) == (ssize_t)contents.length)
		status = contents.length ? MMDB_open(path, MMDB_MODE_MMAP, map)
					 : MMDB_INVALID_METADATA_ERROR;
	close(fd);
	return status == MMDB_SUCCESS ? NULL : MMDB_strerror(status);
}

static void close_database(struct config_resource *resource)
{
	MMDB_close(&CONTAINER_OF(resource, struct country_database, resource)->map);
}

static bool read_database(struct reader *reader, const struct document_node *node, void *value)
{
	struct country_database *database = reader_allocate(reader, node, sizeof(*database));
	struct buffer contents = { 0 };
	const char *path = NULL, *problem;
	struct error error;

	if (!database || !schema_read(reader, &path_value, node, &path))
		return false;
	if (!reader_read_file(reader->flags, path, MAX_DATABASE_BYTES, &contents, &error)) {
		buffer_release(&contents);
		return reader_fail(reader, node, "%s", error.text);
	}
	problem = open_copy(&database->map, buffer_slice(&contents));
	buffer_release(&contents);
	if (problem)
		return reader_fail(reader, node, "cannot use %s as an .mmdb database: %s", path,
				   problem);
	reader_keep(reader, &database->resource, close_database);
	*(struct country_database **)value = database;
	return true;
}

const struct value_type country_database_value = VALUE(struct country_database *, read_database);

struct country country_of(const struct country_database *database, const struct ip *ip)
{
	/* Where MaxMind and DB-IP keep the code, and where IPinfo does. */
	static const char *const places[][3] = { { "country", "iso_code" }, { "country_code" } };
	struct country country = COUNTRY_UNKNOWN;
	struct address address = { .any.sa_family = ip->version == 4 ? AF_INET : AF_INET6 };
	int failure = 0;

	if (!database || !ip->version)
		return country;
	if (ip->version == 4)
		memcpy(&address.v4.sin_addr, ip->bytes, sizeof(address.v4.sin_addr));
	else
		memcpy(&address.v6.sin6_addr, ip->bytes, sizeof(address.v6.sin6_addr));

	MMDB_lookup_result_s found = MMDB_lookup_sockaddr(&database->map, &address.any, &failure);
	MMDB_entry_data_s code;

	for (size_t i = 0; !failure && found.found_entry && i < ARRAY_LENGTH(places); i++)
		if (MMDB_aget_value(&found.entry, &code, places[i]) == MMDB_SUCCESS &&
		    code.has_data && code.type == MMDB_DATA_TYPE_UTF8_STRING &&
		    parse_country(slice_make(code.utf8_string, code.data_size), &country))
			break;
	return country;
}

bool country_list_has(const struct country_list *list, struct country country)
{
	for (size_t i = 0; i < list->count; i++)
		if (memcmp(&list->items[i], &country, sizeof(country)) == 0)
			return true;
	return false;
}
