/* Large records as places in a file, for sendfile. */
#include <errno.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <unistd.h>

#include "store/rig.h"

#define CHUNK_BYTES (64 * KIB)

static atomic_bool lacks_cachestat;

long __real_syscall(long number, long a, long b, long c, long d, long e, long f);

long __wrap_syscall(long number, long a, long b, long c, long d, long e, long f)
{
	if (number != 451 || !lacks_cachestat)
		return __real_syscall(number, a, b, c, d, e, f);
	errno = ENOSYS;
	return -1;
}

/* One that was looked up some time ago. */
static struct store_extent extent_of(struct rig *rig, uint64_t number)
{
	struct store_read read;

	rig_read(rig, number, STORE_READ_EXTENT | STORE_READ_UNCOUNTED, &read);
	assert_int_equal(read.state, STORE_READ_FOUND);
	assert_null(read.blob);
	read.extent.resident_us = 0;
	return read.extent;
}

static bool can_pin(struct store_extent *extent)
{
	bool pinned = store_pin(extent, 0, extent->length);

	if (pinned)
		store_unpin(extent);
	return pinned;
}

static void open_with_chunks(struct rig *rig)
{
	rig_open(rig);
	if (rig->disks[0].path)
		rig_require_a_real_disk(rig);
	rig_put_range(rig, 0, 3, CHUNK_BYTES);
}

static void check_that_residency_is_followed(struct rig *rig)
{
	struct store_read read;

	open_with_chunks(rig);
	assert_true(rig_read(rig, 1, STORE_READ_EXTENT, &read));

	uint64_t reads = rig_status(rig, 0).reads;
	struct store_extent extent = extent_of(rig, 1);

	assert_false(rig_read(rig, 1, STORE_READ_EXTENT, &read));
	assert_int_equal(rig_status(rig, 0).reads, reads);
	assert_true(can_pin(&extent));
	rig_drop_page_cache(rig);
	assert_false(can_pin(&extent));
	assert_true(rig_read(rig, 1, STORE_READ_EXTENT, &read));
	assert_true(can_pin(&extent));
}

static void a_chunk_is_read_once_and_then_found_at_once_while_it_is_resident(void **state)
{
	check_that_residency_is_followed(*state);
}

static void a_kernel_without_cachestat_does_the_same(void **state)
{
	lacks_cachestat = true;
	check_that_residency_is_followed(*state);
	lacks_cachestat = false;
}

static void there_a_user_who_may_not_write_the_file_gets_bytes(void **state)
{
	struct rig *rig = *state;
	struct store_read read;

	if (geteuid() != 0) {
		print_message("needs root\n");
		skip();
	}
	lacks_cachestat = true;
	open_with_chunks(rig);
	lacks_cachestat = false;
	assert_return_code(seteuid(65534), errno);
	rig_read(rig, 1, STORE_READ_EXTENT, &read);
	assert_return_code(seteuid(0), errno);
	assert_int_equal(rig_check(1, read.payload), 0);
	assert_false(rig_status(rig, 0).zero_copy);
	store_read_close(&read);
}

static void a_chunk_that_rots_after_it_was_verified_is_never_handed_out(void **state)
{
	struct rig *rig = *state;
	struct store_read read;

	open_with_chunks(rig);

	struct store_extent extent = extent_of(rig, 1);

	rig_flip_byte(rig, extent.offset + CHUNK_BYTES - 1);
	assert_int_equal(rig_peek(rig, 0), 0);
	assert_int_equal(rig_peek(rig, 2), 0);
	assert_int_equal(rig_peek(rig, 1), RIG_MISSING);
	assert_false(can_pin(&extent));
	rig_read(rig, 1, STORE_READ_EXTENT, &read);
	assert_int_equal(read.state, STORE_READ_MISSING);
}

static void resident_pages_that_this_process_has_not_verified_are_not_trusted(void **state)
{
	struct rig *rig = *state;
	struct store_read read;

	open_with_chunks(rig);

	struct store_extent extent = extent_of(rig, 1);

	rig_close(rig);
	rig_flip_byte(rig, extent.offset + 5000);
	blob_drop(rig_load_file(rig->paths[0]));
	rig_open(rig);
	rig_read(rig, 1, STORE_READ_EXTENT, &read);
	assert_int_equal(read.state, STORE_READ_MISSING);
}

static void check_that_sent_pages_survive_wrapping(struct rig *rig)
{
	static char received[CHUNK_BYTES];
	int sockets[2];

	open_with_chunks(rig);

	struct store_extent extent = extent_of(rig, 1);
	off_t offset = (off_t)extent.offset;

	assert_return_code(socketpair(AF_UNIX, SOCK_STREAM, 0, sockets), errno);
	assert_true(store_pin(&extent, 0, CHUNK_BYTES));
	assert_int_equal(sendfile(sockets[0], extent.fd, &offset, CHUNK_BYTES), CHUNK_BYTES);
	store_unpin(&extent);

	rig_put_range(rig, 10, 400, CHUNK_BYTES);
	assert_true(rig_status(rig, 0).laps >= 3);
	assert_false(can_pin(&extent));
	assert_int_equal(recv(sockets[1], received, CHUNK_BYTES, MSG_WAITALL), CHUNK_BYTES);
	assert_int_equal(rig_check(1, slice_make(received, CHUNK_BYTES)), 0);
	close(sockets[0]);
	close(sockets[1]);
}

static void pages_in_a_socket_survive_the_wrapping_of_a_file(void **state)
{
	check_that_sent_pages_survive_wrapping(*state);
}

static void pages_in_a_socket_survive_the_wrapping_of_memory(void **state)
{
	struct rig *rig = *state;

	rig->disks[0].path = NULL;
	check_that_sent_pages_survive_wrapping(rig);
}

static void a_pin_keeps_the_writer_off_its_segment(void **state)
{
	static char bytes[CHUNK_BYTES];
	struct rig *rig = *state;

	open_with_chunks(rig);

	struct store_extent extent = extent_of(rig, 1);

	assert_true(store_pin(&extent, 0, CHUNK_BYTES));
	for (uint64_t i = 10; i < 300; i++)
		rig_put(rig, i, 0, CHUNK_BYTES);
	/* A second pin fails once the writer has come for the segment. */
	while (can_pin(&extent))
		usleep(1000);
	assert_int_equal(pread(extent.fd, bytes, CHUNK_BYTES, (off_t)extent.offset), CHUNK_BYTES);
	store_unpin(&extent);
	assert_int_equal(rig_check(1, slice_make(bytes, CHUNK_BYTES)), 0);
}

static void records_that_share_pages_come_as_bytes(void **state)
{
	struct rig *rig = *state;
	struct store_read read;

	rig->sequence = 3;
	open_with_chunks(rig);
	rig_read(rig, 0, STORE_READ_EXTENT, &read);
	assert_int_equal(rig_check(0, read.payload), 0);
	store_read_close(&read);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_TEST(a_chunk_is_read_once_and_then_found_at_once_while_it_is_resident),
		RIG_TEST(a_kernel_without_cachestat_does_the_same),
		RIG_TEST(there_a_user_who_may_not_write_the_file_gets_bytes),
		RIG_TEST(a_chunk_that_rots_after_it_was_verified_is_never_handed_out),
		RIG_TEST(resident_pages_that_this_process_has_not_verified_are_not_trusted),
		RIG_TEST(pages_in_a_socket_survive_the_wrapping_of_a_file),
		RIG_TEST(pages_in_a_socket_survive_the_wrapping_of_memory),
		RIG_TEST(a_pin_keeps_the_writer_off_its_segment),
		RIG_TEST(records_that_share_pages_come_as_bytes),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
