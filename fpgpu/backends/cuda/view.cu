// An array with its shape, as structs.py packs it. Strides count elements, and are 0 on an axis of
// length 1, so that it broadcasts. An absent array has no data.
template <class T, int AXES>
struct View {
  T* data;
  long long strides[AXES], shape[AXES];

  // Indices that are left out at the end are zero.
  template <class... Indices>
  __device__ __forceinline__ T& operator()(Indices... indices) const {
    long long offset = 0;
    int axis = 0;
    ((offset += strides[axis++] * indices), ...);
    return data[offset];
  }
};

// The flows on a line, as in backends/fused.py
enum { LOWER_WALL, UPPER_WALL, LOSS, SOURCE, FLOWS };
