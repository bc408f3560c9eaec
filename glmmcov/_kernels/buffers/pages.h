// Runs of whole pages, which are cut from larger slabs and joined again when they come back.
//
// The system can unmap any part of a slab. So an array that outlives its pool holds on to its own pages and no others.
#pragma once
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <iterator>
#include <map>
#include <new>

class Pages {
public:
    static constexpr size_t SLAB = size_t{32} << 20;

    bool wants_large_pages = false;

    static size_t whole(size_t size) {
        static const size_t page = sysconf(_SC_PAGESIZE);
        return (size + page - 1) / page * page;
    }

    // Return a run of this length, or null if the system has none.
    char* take(size_t length) {
        auto run = shortest_of_at_least(length);
        if (run == idle_.end()) {
            if (!add_slab(length)) return nullptr;
            run = shortest_of_at_least(length);
            if (run == idle_.end()) return nullptr;
        }
        // The system lays each slab below the last. Cutting from the top leaves a rest that joins the next slab.
        run->second -= length;
        char* start = run->first + run->second;
        if (!run->second) idle_.erase(run);
        return start;
    }

    void give_back(char* start, size_t length) {
        Runs::iterator run;
        try {
            run = idle_.emplace(start, length).first;
        } catch (const std::bad_alloc&) {
            munmap(start, length);
            return;
        }
        join_next(run);
        if (run != idle_.begin()) join_next(std::prev(run));
    }

    // Return up to this many bytes of idle pages to the system, from the lowest up.
    void release(size_t bytes) {
        while (bytes && !idle_.empty()) {
            auto run = idle_.begin();
            size_t cut = bytes < run->second ? whole(bytes) : run->second;
            bytes -= std::min(cut, bytes);
            run->second -= cut;
            munmap(run->first + run->second, cut);
            if (!run->second) idle_.erase(run);
        }
    }

private:
    using Runs = std::map<char*, size_t>;
    // The first slab has small pages, so that a small fit does not pay for clearing a large one.
    static constexpr size_t FIRST_SLAB = size_t{4} << 20;

    Runs idle_;  // each run's length, by its start
    bool has_slab_ = false;

    Runs::iterator shortest_of_at_least(size_t length) {
        auto best = idle_.end();
        for (auto run = idle_.begin(); run != idle_.end(); ++run)
            if (run->second >= length && (best == idle_.end() || run->second <= best->second)) best = run;
        return best;
    }

    bool add_slab(size_t length) {
        size_t size = !has_slab_ && length <= FIRST_SLAB ? FIRST_SLAB : std::max(SLAB, length);
        // Runs that are too short for a large array make way for it, so that they do not add to the peak of memory.
        if (length > SLAB) release(length);
        void* start = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (start == MAP_FAILED) return false;
        if (size >= SLAB && wants_large_pages) madvise(start, size, MADV_HUGEPAGE);
        has_slab_ = true;
        give_back(static_cast<char*>(start), size);
        return true;
    }

    void join_next(Runs::iterator run) {
        auto next = std::next(run);
        if (next == idle_.end() || run->first + run->second != next->first) return;
        run->second += next->second;
        idle_.erase(next);
    }
};
