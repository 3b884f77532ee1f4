#include <algorithm>
#include <cstdio>
#include <vector>

int main() {
    std::vector<int> numbers{3, 1, 2};
    std::sort(numbers.begin(), numbers.end());
    std::printf("%d\n", numbers.front());
}
