#include "store/device.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/clock.h"
#include "store/format.h"

/* A killed process keeps its lock until the kernel has finished its writes. */
#define LOCK_PATIENCE_MS 1000
#define LOCK_RETRY_US 10000

/*
 * liburing maps a ring by raw system calls, so ThreadSanitizer does not see that one ring's address
 * has gone to another. Taking a lock around both shows it their order.
 */
static pthread_mutex_t ring_mapping = PTHREAD_MUTEX_INITIALIZER;

static int open_ring(struct device *device)
{
	pthread_mutex_lock(&ring_mapping);

	int result = io_uring_queue_init(2, &device->ring, 0);

	pthread_mutex_unlock(&ring_mapping);
	return result;
}

static void close_ring(struct device *device)
{
	pthread_mutex_lock(&ring_mapping);
	io_uring_queue_exit(&device->ring);
	pthread_mutex_unlock(&ring_mapping);
}

/*
 * Until a disk has opened, the process may yet drop root, which waits for every thread to take a
 * signal. So the kernel's helpers make the calls that could hang, and this thread waits for them.
 */
static int run_in_ring(struct device *device, struct io_uring_sqe *entry)
{
	struct io_uring_cqe *completion;
	int result;

	if (device->is_opening)
		entry->flags |= IOSQE_ASYNC;
	/* The kernel may hold the bytes now, so nothing but the completion can end this. */
	do
		(void)io_uring_submit_and_wait(&device->ring, 1);
	while (io_uring_peek_cqe(&device->ring, &completion) != 0);
	result = completion->res;
	io_uring_cqe_seen(&device->ring, completion);
	return result;
}

static ssize_t read_once(struct device *device, int fd, struct iovec part, uint64_t offset,
			 int flags)
{
	if (!device->is_opening) {
		ssize_t count = preadv2(fd, &part, 1, (off_t)offset, flags);

		return count < 0 ? -errno : count;
	}

	struct io_uring_sqe *entry = io_uring_get_sqe(&device->ring);

	io_uring_prep_read(entry, fd, part.iov_base, (unsigned)MIN(part.iov_len, GIB), offset);
	return run_in_ring(device, entry);
}

static int kernel_read(struct device *device, void *bytes, size_t size, uint64_t offset,
		       enum device_read how)
{
	int fd = how == DEVICE_READ_DIRECT ? device->direct_fd : device->fd;
	/* tmpfs has no disk to wait for, and refuses the flag. */
	int flags = how == DEVICE_READ_NOWAIT && device->safety != DEVICE_MEMORY ? RWF_NOWAIT : 0;

	for (size_t done = 0; done < size;) {
		struct iovec rest = { (char *)bytes + done, size - done };
		ssize_t count = read_once(device, fd, rest, offset + done, flags);

		if (count == -EINTR)
			continue;
		if (count <= 0)
			return count ? (int)count : -EIO;
		done += (size_t)count;
		if (flags && done < size)
			return -EAGAIN;
	}
	return 0;
}

static int kernel_write(struct device *device, const void *bytes, size_t size, uint64_t offset)
{
	for (size_t done = 0; done < size;) {
		struct io_uring_sqe *entry = io_uring_get_sqe(&device->ring);

		io_uring_prep_write(entry, device->direct_fd, (const char *)bytes + done,
				    (unsigned)(size - done), offset + done);

		int count = run_in_ring(device, entry);

		if (count == -EINTR)
			continue;
		if (count <= 0)
			return count ? count : -EIO;
		done += (size_t)count;
	}
	return 0;
}

static int kernel_sync(struct device *device)
{
	if (!device->is_opening)
		return fdatasync(device->direct_fd) ? -errno : 0;

	struct io_uring_sqe *entry = io_uring_get_sqe(&device->ring);

	io_uring_prep_fsync(entry, device->direct_fd, IORING_FSYNC_DATASYNC);
	return run_in_ring(device, entry);
}

const struct device_io device_kernel_io = { kernel_read, kernel_write, kernel_sync };

/* A mistyped or absent device must not become a file that fills /dev. */
static bool names_a_device(const char *path)
{
	return slice_starts_with(slice_from_string(path), SLICE("/dev/")) &&
	       !slice_starts_with(slice_from_string(path), SLICE("/dev/shm/"));
}

/*
 * ThreadSanitizer does not see a ring open a descriptor, and would take it for the last one that
 * had its number. So there it is moved onto one whose making the sanitizer has seen.
 */
static int introduce(int fd)
{
#ifdef __SANITIZE_THREAD__
	int known = fd < 0 ? -1 : eventfd(0, EFD_CLOEXEC);

	if (known >= 0 && syscall(SYS_dup3, fd, known, O_CLOEXEC) == known) {
		syscall(SYS_close, fd);
		return known;
	}
#endif
	return fd;
}

/* Like open(). */
static int open_path(struct device *device, const struct store_options *options, int flags)
{
	if (!device->is_opening)
		return open(device->path, flags | O_CLOEXEC | O_NOCTTY);

	struct io_uring_sqe *entry = io_uring_get_sqe(&device->ring);

	io_uring_prep_openat(entry, AT_FDCWD, device->path, flags | O_CLOEXEC | O_NOCTTY, 0600);

	int fd = introduce(run_in_ring(device, entry));

	if (fd == -EACCES && options && options->open_denied)
		return options->open_denied(options->context, device->path, flags);
	errno = fd < 0 ? -fd : 0;
	return MAX(fd, -1);
}

/* Returns an errno, which is EBUSY if another has it. */
static int try_to_claim(struct device *device, enum device_access access,
			const struct store_options *options)
{
	bool writing = access == DEVICE_CREATE || access == DEVICE_WRITE;
	/* Without O_CREAT, O_EXCL claims a block device, also against mounts. */
	int flags = writing ? O_RDWR | O_EXCL : O_RDONLY;
	struct stat status;

	if (stat(device->path, &status) == 0 && !S_ISREG(status.st_mode) &&
	    !S_ISBLK(status.st_mode))
		return ENOTBLK;
	if (device->fd < 0)
		device->fd = open_path(device, options, flags);
	if (device->fd < 0 && errno == ENOENT && access == DEVICE_CREATE &&
	    !names_a_device(device->path)) {
		device->fd = open_path(device, options, flags | O_CREAT);
		device->created = device->fd >= 0;
	}
	if (device->fd < 0)
		return errno;
	if (access != DEVICE_PEEK && flock(device->fd, (writing ? LOCK_EX : LOCK_SH) | LOCK_NB))
		return errno == EWOULDBLOCK ? EBUSY : errno;
	return 0;
}

static bool claim(struct device *device, enum device_access access,
		  const struct store_options *options, struct error *error)
{
	int64_t deadline_ms = clock_monotonic_ms() + LOCK_PATIENCE_MS;
	int failure;

	while ((failure = try_to_claim(device, access, options)) == EBUSY &&
	       clock_monotonic_ms() < deadline_ms)
		usleep(LOCK_RETRY_US);
	device->in_use = failure == EBUSY;
	if (device->in_use)
		return error_set(error,
				 "it is in use by another process, mounted, or listed twice; "
				 "stop that use or choose another path");
	if (failure == ENOTBLK)
		return error_set(error,
				 "it is neither a file nor a block device; name one of those");
	if (failure == ELOOP)
		return error_set(error,
				 "its path has a symbolic link, which is not followed for a node "
				 "that has dropped root; give the real path");
	if (failure == ENOENT && access != DEVICE_CREATE && !names_a_device(device->path))
		return error_set(error,
				 "it does not exist; check the path, or give a size such as "
				 "%s:4G to have it made",
				 device->path);
	if (failure)
		return error_set(error, "cannot open it: %s; check the path and its permissions",
				 strerror(failure));
	return true;
}

static int examine(struct device *device)
{
	struct statx status;
	struct statfs filesystem;

	if (statx(device->fd, "", AT_EMPTY_PATH, STATX_BASIC_STATS | STATX_DIOALIGN, &status) ||
	    fstatfs(device->fd, &filesystem))
		return errno;
	device->is_block = S_ISBLK(status.stx_mode);
	device->page_bytes = status.stx_blksize;
	if (device->is_block) {
		device->number = makedev(status.stx_rdev_major, status.stx_rdev_minor);
		device->safety = DEVICE_DIRECT;
		return ioctl(device->fd, BLKGETSIZE64, &device->size_bytes) ? errno : 0;
	}
	device->number = makedev(status.stx_dev_major, status.stx_dev_minor);
	device->size_bytes = status.stx_size;
	device->is_overlay = filesystem.f_type == OVERLAYFS_SUPER_MAGIC;
	if (filesystem.f_type == TMPFS_MAGIC)
		device->safety = DEVICE_MEMORY;
	else if (status.stx_mask & STATX_DIOALIGN && status.stx_dio_offset_align &&
		 status.stx_dio_offset_align <= FORMAT_PAGE_BYTES)
		device->safety = DEVICE_DIRECT;
	else
		device->safety = DEVICE_BUFFERED;
	return 0;
}

/* O_DIRECT belongs to an open file description, so it takes a second one. */
static int open_direct(struct device *device, const struct store_options *options, bool writing)
{
	struct stat first;
	struct stat second;

	if (device->safety != DEVICE_DIRECT) {
		device->direct_fd = fcntl(device->fd, F_DUPFD_CLOEXEC, 0);
		return device->direct_fd < 0 ? errno : 0;
	}
	device->direct_fd = open_path(device, options, O_DIRECT | (writing ? O_RDWR : O_RDONLY));
	if (device->direct_fd < 0 || fstat(device->fd, &first) || fstat(device->direct_fd, &second))
		return errno;
	return first.st_dev == second.st_dev && first.st_ino == second.st_ino ? 0 : ESTALE;
}

static bool create_ring(struct device *device, struct error *error)
{
	int failure = -open_ring(device);

	device->is_opening = device->has_ring = !failure;
	return !failure ||
	       error_set(error,
			 "cannot set up io_uring: %s; allow it (sysctl "
			 "kernel.io_uring_disabled, or the container's seccomp profile)",
			 strerror(failure));
}

bool device_adopt(struct device *device, int fd, const char *path, enum device_access access,
		  const struct store_options *options, struct error *error)
{
	bool writing = access == DEVICE_CREATE || access == DEVICE_WRITE;
	int failure;

	*device = (struct device){ .io = options && options->io ? options->io : &device_kernel_io,
				   .path = path,
				   .fd = fd,
				   .direct_fd = -1 };
	if (fd >= 0 && device_is_replaced(device)) {
		close(fd);
		device->fd = -1;
	}
	device->is_inherited = device->fd >= 0;
	if ((writing && !create_ring(device, error)) ||
	    (path && !claim(device, access, options, error)))
		return false;
	if (!path && !device->is_inherited)
		device->fd = memfd_create("ringside-store", MFD_CLOEXEC);
	failure = device->fd < 0 ? errno : examine(device);
	if (!failure)
		failure = open_direct(device, options, writing);
	if (failure)
		return error_set(error, "cannot open it: %s; check the disk", strerror(failure));
	/* Readahead would bring in pages that nobody has verified. */
	(void)posix_fadvise(device->fd, 0, 0, POSIX_FADV_RANDOM);
	return true;
}

bool device_open(struct device *device, const char *path, enum device_access access,
		 const struct store_options *options, struct error *error)
{
	return device_adopt(device, -1, path, access, options, error);
}

bool device_is_replaced(const struct device *device)
{
	struct stat named, held;

	if (!device->path || fstat(device->fd, &held))
		return false;
	/* Without root, its folder may be closed to this process. */
	if (stat(device->path, &named))
		return errno == ENOENT || !held.st_nlink;
	if (S_ISBLK(named.st_mode))
		return named.st_rdev != held.st_rdev;
	return named.st_dev != held.st_dev || named.st_ino != held.st_ino;
}

void device_disconnect(struct device *device)
{
	int nothing = introduce(memfd_create("ringside-removed", MFD_CLOEXEC));

	close_ring(device);
	device->has_ring = false;
	device->is_disconnected = true;
	/* A late question to mincore may get any answer, since nothing can be pinned any more. */
	if (device->map)
		munmap(device->map, device->map_bytes);
	(void)flock(device->fd, LOCK_UN);
	if (nothing < 0)
		return;
	(void)dup3(nothing, device->fd, O_CLOEXEC);
	(void)dup3(nothing, device->direct_fd, O_CLOEXEC);
	close(nothing);
}

void device_close(struct device *device)
{
	if (!device->io)
		return;
	if (device->has_ring)
		close_ring(device);
	if (device->map && !device->is_disconnected)
		munmap(device->map, device->map_bytes);
	if (device->created && !device->size_bytes)
		(void)unlink(device->path);
	if (device->direct_fd >= 0)
		close(device->direct_fd);
	if (device->fd >= 0)
		close(device->fd);
	*device = (struct device){ 0 };
}

/* A failed fallocate keeps what it got, so a hopeless one would fill the file system. */
static bool has_room(const struct device *device, uint64_t size_bytes)
{
	struct statfs filesystem;
	struct stat status;

	if (fstatfs(device->fd, &filesystem) || fstat(device->fd, &status) || !filesystem.f_blocks)
		return true;
	return filesystem.f_bfree * (uint64_t)filesystem.f_bsize +
		       (uint64_t)status.st_blocks * 512 >=
	       size_bytes;
}

static int reserve(struct device *device, uint64_t size_bytes)
{
	int failure = 0;

	/* Anonymous memory is taken as it is written. */
	if (device->path && !has_room(device, size_bytes))
		return ENOSPC;
	if (device->path && fallocate(device->fd, 0, 0, (off_t)size_bytes) && errno != EOPNOTSUPP)
		failure = errno;
	if (ftruncate(device->fd, (off_t)(failure ? device->size_bytes : size_bytes)) && !failure)
		failure = errno;
	return failure;
}

bool device_resize(struct device *device, uint64_t size_bytes, struct error *error)
{
	int failure;

	if (device->is_block)
		return size_bytes <= device->size_bytes ||
		       error_set(error, "the device has only %ju MiB; give a smaller size, or none",
				 (uintmax_t)(device->size_bytes / MIB));
	if (size_bytes == device->size_bytes && !device->path)
		return true;
	failure = reserve(device, size_bytes);
	if (failure)
		return error_set(error,
				 "cannot reserve %ju MiB: %s; free space or give a smaller size",
				 (uintmax_t)(size_bytes / MIB), strerror(failure));
	device->size_bytes = size_bytes;
	return true;
}

enum store_tier device_tier(const struct device *device)
{
	/* A partition has no queue of its own. */
	static const char *const places[] = { "queue", "../queue" };

	if (device->safety == DEVICE_MEMORY)
		return STORE_TIER_RAM;
	for (size_t i = 0; i < ARRAY_LENGTH(places); i++) {
		char path[96];
		char answer = '0';

		(void)snprintf(path, sizeof(path), "/sys/dev/block/%u:%u/%s/rotational",
			       major(device->number), minor(device->number), places[i]);

		int fd = open(path, O_RDONLY | O_CLOEXEC);

		if (fd < 0)
			continue;

		bool rotates = read(fd, &answer, 1) == 1 && answer == '1';

		close(fd);
		return rotates ? STORE_TIER_HDD : STORE_TIER_SSD;
	}
	return STORE_TIER_SSD;
}

int device_detach_pages(struct device *device, uint64_t offset, uint64_t size)
{
	if (device->safety != DEVICE_MEMORY)
		return 0;
	return fallocate(device->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset,
			 (off_t)size)
		       ? -errno
		       : 0;
}
